# One tick: what the controller knew, what it did, and why. Values use the plant file's signs.
std_msgs/Header header  # the tick
uint64 run              # differs for each activation
uint64 tick             # counts from 0 within a run
string phase            # samples, episode, learning, resetting, returning, holding or stopping
uint32 episode          # counts from 1
uint32 step             # counts from 0 within a phase

string mode             # planned, fallback, backup or stop; empty while waiting for a reset or a first state
string reason           # why there is no new plan
float64[] input         # the command
uint32 plan_index       # which input of the latest plan it is
float64[] estimate      # the state at the tick
float64 tube_norm       # at most 1 inside the tube that predicted this state, NaN without one
float64 caution         # the factor on beta after a breach
uint64 model_version

float64 solve_ms        # from state in to certified input out
float64 tick_delay_ms   # how late the controller woke
float64 lateness_ms     # from the tick until the command left
bool solver_missed      # the solver was late, hung or dead

# With the fields above, these let the step be replayed.
float64[] measured      # empty without a fresh state
float64 age             # seconds from the measurement to the tick
float64[] goal
float64[] desired       # in filter mode, the command that was asked for
string hold             # the reason not to plan, if one was imposed
bool restarted          # the controller had forgotten its past
uint32 evaluations      # how far the solver got before its deadline
float64[] warm          # the solver's warm start

float64[] rest          # the physical state and the input at which the backup policy would rest
string obstacle         # the limit that keeps the plant from its goal, if any
bool suspect            # no declared plant could have done what the last moments showed

# For the guard and for replay.
float64[] known         # all that the estimator and the observer know: Estimate.flat()
bool interrupted        # the plant did not follow the last input for exactly one period
uint32 skipped          # ticks that passed without a command before this one
float64[] inherited     # after a restart: the guard's observed state, its command and its rest point

# A certificate's number is 0 for the plant file's, else plus or minus the version of its model.
int64 certificate       # the one in force after this step
int64[] asked           # the one whose safe set the solver was given, if it was asked
float64[] backup_gain   # the gain of the one in force, by rows
float64[] found_forces  # per joint, the bound on an undeclared force that the model has found, or 0
