"""Lee, Rancourt and Särndal (1994): variance estimation from survey data with imputed values."""
