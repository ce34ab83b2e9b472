#include "controller.h"

static float clipped(float value, float least, float greatest)
{
    return value < least ? least : value > greatest ? greatest : value;
}

int controller_reset(controller_state *s, const float x[])
{
    s->x[0] = x[0];
    s->x[1] = x[1];
    s->outer_integral = s->inner_integral = 0;
    return 0;
}

/* With one sensor the states are an angle and its speed. With two they are a current and a voltage. */
int controller_step(controller_state *s, const float y[], const float command[], float u[])
{
    const int outer = s->smoothing == 0;
    s->x[1] = outer ? y[1] : s->x[1] + s->smoothing * ((y[0] - s->x[0]) * s->sample_rate - s->x[1]);
    s->x[0] = y[0];

    const float error = command[0] - s->x[outer];
    const float wanted_demand = s->outer_gain * error + s->outer_integral;
    const float demand = clipped(wanted_demand, s->least_demand, s->greatest_demand);
    const float inner_error = demand - s->x[1 - outer];
    const float effort = s->inner_gain * inner_error + s->inner_integral;
    const float ahead = s->feedforward * s->x[1];
    const float limited = clipped(effort, -s->greatest_effort, s->greatest_effort);
    u[0] = clipped(ahead + limited, s->least_input, s->greatest_input);

    /* Anti-windup: an integral stops while it would push further into a limit that acts. */
    const float cut = ahead + effort - u[0];
    if (cut * inner_error <= 0) s->inner_integral += s->inner_integral_gain * inner_error;
    if (cut * error <= 0 && (wanted_demand - demand) * error <= 0) {
        s->outer_integral += s->outer_integral_gain * error;
    }
    return 0;
}
