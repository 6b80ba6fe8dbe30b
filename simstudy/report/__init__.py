"""Turn a store's summaries into findings, figures and a page. Nothing here simulates."""
