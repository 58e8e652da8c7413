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

# The unknown forces: for each of J joints, three cubic B-splines with K = 48 control points, of its
# position, its speed and its input. These are empty if nothing was learned of them.
float64[] force_grid        # 4 x J x 3: knot k is at centre + scale sinh(first + k step)
float64[] force_mean        # J x 3 x K
float64[] force_coupling    # J x 3 x K x p: its change per unit of each parameter
float64[] force_covariance  # J x 3 x K x K, given the parameters
float64[] force_novelty     # J x 3 x K: 0 near the data, and 1 where only the bound is known
float64[] force_noise       # J standard deviations of what does not repeat
float64[] force_bound       # J: a bound in place of the plant file's, or 0

# The certificates that its plans may use, the boldest first. With none, the plant file's.
string basis                # a digest of the settings that they hold for
uint8[] certificates        # each as JSON compressed by zlib, one after the other
uint32[] certificate_sizes  # their bytes; 0 stands for the plant file's
string objection            # if not empty, none of them holds for what was learned, so nothing is planned
