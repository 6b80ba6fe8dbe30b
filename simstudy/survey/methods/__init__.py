"""Methods that treat nonresponse, by imputation or by weighting. Each family has one file."""
