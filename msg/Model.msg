# A Gaussian process over the prior's error, with n outputs, d features and N samples.
# Matrices are flattened by rows.
uint32 format
string plant               # the fingerprint of the plant it was made for
uint64 version             # 0 is the prior alone
uint64 validation          # the version of the last validated model in this line
float64 coverage           # the share of held-out transitions covered, NaN without any
float64[] variance         # n, of the Matern part
float64[] length_scales    # n x d
float64[] linear_variance  # n x d
float64[] noise            # n standard deviations
float64[] scale            # n widening factors
float64[] disturbance      # n unexplained standard deviations
float64[] points           # N x d
float64[] targets          # N x n
