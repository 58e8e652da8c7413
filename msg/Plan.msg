# A certified plan of T steps, with s states and m inputs. Matrices are flattened by rows.
# Step t applies inputs[t] + gain (observed state - centres[t]).
std_msgs/Header header  # the tick at which it starts
float64[] inputs        # T x m
float64[] centres       # (T + 1) x s
float64[] shapes        # (T + 1) x s x s, each Q of {x: (x - centre)' Q^-1 (x - centre) <= 1}
float64[] input_shapes  # T x m x m, the same for the inputs
float64[] rest          # the physical state and the input at which the backup policy then rests
float64[] observed      # the observer's state at the tick, which the guard carries on from
float64[] gain          # m x s: the backup policy's, or zero where plans use no feedback
float64[] backup_gain   # m x s: the backup policy's, under this plan's certificate
