"""What a study is: its factors, functions, random streams, measures and precision, and their checks."""
