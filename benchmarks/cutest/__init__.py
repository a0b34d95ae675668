"""Reliability on small CUTEst problems, judged from the returned point alone."""
