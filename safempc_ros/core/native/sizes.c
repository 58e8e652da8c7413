/* What follows from the sizes in capitals that are defined for each plant. */
#define SIZE (STATES + INPUTS)
#define WIDTH (SIZE + PARAMETERS)
#define PAIR (CONTINUOUS + INPUTS)
#define ARGUMENTS (PAIR + PARAMETERS)
#define QUEUED ((STATES - CONTINUOUS) / INPUTS)
#define REST (OUTPUTS + INPUTS)
#define JOINTS (OUTPUTS / 2)
/* Where the unknown forces begin among the parameters. */
#define UNKNOWN (PARAMETERS - INPUTS - JOINTS)
