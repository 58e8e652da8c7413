"""The default solver in C, tested against the readable files beside this folder."""
