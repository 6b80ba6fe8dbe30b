"""Rancourt, Lee and Särndal (1994): bias corrections for ratio imputation under confounded nonresponse."""
