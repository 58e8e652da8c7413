# The controller asks for a new model.
uint64 run
uint64 id          # counts from 1 within a run
uint64 sequence    # the last transition it should include
bool retrain       # fit and validate, rather than only update the posterior
uint32 episodes    # episodes finished so far
