# The learner's answer to the latest request, or its state on starting.
uint64 run
uint64 id
bool accepted         # false if the old model stays
string reason
uint64 model_version  # the model now published
uint64 transitions    # stored so far
uint32 episodes       # finished so far, in all runs
