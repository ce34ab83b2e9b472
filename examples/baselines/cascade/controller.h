/* A cascade of two PI loops, for a plant with two states and one input. */
typedef struct {
    /* The settings, which the caller writes. Each integral gain is for one sample. */
    float outer_gain, outer_integral_gain, inner_gain, inner_integral_gain;
    float least_demand, greatest_demand; /* for the inner state: a speed, or a current */
    float greatest_effort;               /* the input less its feedforward: a motor's current */
    float least_input, greatest_input;
    float feedforward; /* on the second state: a motor's back EMF, or a supply's output */
    float smoothing;   /* the weight of a new difference in the speed, or 0 with two sensors */
    float sample_rate;
    /* The memory. */
    float x[2], outer_integral, inner_integral;
} controller_state;

int controller_reset(controller_state *state, const float x[]);
int controller_step(controller_state *state, const float y[], const float command[], float u[]);
