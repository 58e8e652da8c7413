# One period between two consecutive fresh states.
string plant         # the plant's fingerprint
uint64 run           # differs for each activation of the controller
uint64 sequence      # counts from 1 within a run
float64[] point      # the state, then the input that was sent
float64[] following  # the physical state one period later
float64[] slip       # the change of input times the seconds by which it was late
bool breach          # `following` was outside the certified tube
bool alarm           # this breach withdrew trust in the model
