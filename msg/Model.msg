# The learned parameters, and a Gaussian process with n outputs, d features and N points over what
# the equations leave. It has one output per joint. Without parameters it has one per state, and
# covers the prior's whole error. Matrices are flattened by rows.
uint32 format
string plant               # the fingerprint of the plant it was made for
uint64 version             # 0 is the prior alone
uint64 validation          # the version of the last validated model in this line
float64 coverage           # the share of held-out transitions covered, NaN without any
float64[] variance         # n, of the Matern part
float64[] length_scales    # n x r, where each output reads r of the features
float64[] linear_variance  # n x r
float64[] noise            # n standard deviations
float64[] scale            # n widening factors
float64[] disturbance      # an unexplained standard deviation per state
float64[] points           # N x d
float64[] targets          # N x n without parameters, else empty
string parameters          # their p names, with commas between. Without any, the rest is empty.
float64[] mean             # p
float64[] covariance       # p x p
float64[] weights          # n x N: the process's mean is kernel(z, points) weights
float64[] whitener         # n x N x N: its variance is kernel(z, z) - |whitener kernel(points, z)|^2
float64[] subsets          # n x r, the features that each output reads
