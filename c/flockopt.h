/* flockopt's ticks for plain C. They need libm, and never allocate.
 *
 * Every object is used in the same way:
 *
 *     static char memory[8192];  // at least flockopt_tracker_size(...) bytes
 *     flockopt_tracker *tracker = flockopt_tracker_init(memory, sizeof memory, ...);
 *     if (flockopt_tracker_step(tracker, ...) != FLOCKOPT_DONE) ...
 *
 * A size is 0, and an init gives NULL, if an argument is out of range or the memory is too small.
 * The memory needs no alignment, and must not move. Arrays are row by row. Each object is the
 * Python class of the same name, whose manual explains the arguments.
 */
#ifndef FLOCKOPT_H
#define FLOCKOPT_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Unless a function returns FLOCKOPT_DONE, the object is as it was before. */
enum {
    FLOCKOPT_DONE = 0,
    FLOCKOPT_REFUSED = 1,   /* A number was not finite, or was out of range. */
    FLOCKOPT_NOT_FINITE = 5 /* The gradient, or the point that it leads to, was not finite. */
};

/* Tracker: agents that keep moving targets covered. */
typedef struct flockopt_tracker flockopt_tracker;

size_t flockopt_tracker_size(int n_agents, int n_targets, int dim);
flockopt_tracker *flockopt_tracker_init(
    void *memory, size_t size, int n_agents, int n_targets, int dim, const double *positions,
    double max_step, double radius, double cohesion);

/* `out` gets the agents' next positions. `active`, a flag for each target, may be NULL for all.
 * `positions`, where the agents really are, may be NULL for where the last tick sent them. */
int flockopt_tracker_step(
    flockopt_tracker *tracker, const double *targets, const unsigned char *active,
    const double *positions, double *out);

/* CollisionFilter: moves that keep agents apart, and out of obstacles. `dim` is 2 or 3. */
typedef struct flockopt_collision_filter flockopt_collision_filter;

size_t flockopt_collision_filter_size(int n_agents, int dim, int most_obstacles);
flockopt_collision_filter *flockopt_collision_filter_init(
    void *memory, size_t size, int n_agents, int dim, int most_obstacles, double separation,
    double max_step);
int flockopt_collision_filter_add_ball(
    flockopt_collision_filter *filter, const double *center, double radius);
int flockopt_collision_filter_add_box(
    flockopt_collision_filter *filter, const double *lower, const double *upper);

/* `out` gets the safe moves, and may be `moves`. */
int flockopt_collision_filter_step(
    flockopt_collision_filter *filter, const double *positions, const double *moves, double *out);

/* OnlineGradientDescent: a point that follows a changing cost. */
typedef struct flockopt_learner flockopt_learner;

size_t flockopt_learner_size(int dim);
flockopt_learner *flockopt_learner_init(
    void *memory, size_t size, int dim, const double *x0, double step_size, double prediction);

/* Each of these replaces the constraint, and moves the point into it. */
int flockopt_learner_keep_in_ball(flockopt_learner *learner, const double *center, double radius);
int flockopt_learner_keep_in_box(
    flockopt_learner *learner, const double *lower, const double *upper);

/* `out` gets the point to play next. */
int flockopt_learner_step(flockopt_learner *learner, const double *gradient, double *out);

/* The last two are one agent of a team. In a round, each sends its `message` to its neighbours,
 * and then steps on `count` messages, its own among them, with weights that sum to 1. The team's
 * weights must be doubly stochastic. Delivery, and keeping the rounds in step, are up to you. */

/* Consensus: following the average of the agents' values. A message is `dim` numbers. */
typedef struct flockopt_consensus flockopt_consensus;

size_t flockopt_consensus_size(int dim, int most_neighbors);
flockopt_consensus *flockopt_consensus_init(
    void *memory, size_t size, int dim, int most_neighbors, const double *value);
int flockopt_consensus_update(flockopt_consensus *agent, const double *value);
const double *flockopt_consensus_message(flockopt_consensus *agent);
int flockopt_consensus_step(
    flockopt_consensus *agent, int count, const double *weights, const double *const *messages,
    double *out);

/* InformationFilter: a Kalman filter. A message is n_states * dim * (dim + 3) / 2 numbers. */
typedef struct flockopt_kalman flockopt_kalman;

size_t flockopt_kalman_size(int n_states, int dim, int most_neighbors);
flockopt_kalman *flockopt_kalman_init(
    void *memory, size_t size, int n_states, int dim, int most_neighbors, int n_agents);

/* One model serves for all the states. `control`, of `dim` numbers, may be NULL. */
int flockopt_kalman_predict(
    flockopt_kalman *agent, const double *transition, const double *process_noise,
    const double *control);

/* A measurement of k <= dim numbers for each state, with one (k, k) `information` and one (k, dim)
 * `matrix` for all. `seen`, a flag for each state, may be NULL for all. */
int flockopt_kalman_observe(
    flockopt_kalman *agent, int k, const double *measurements, const unsigned char *seen,
    const double *information, const double *matrix);
const double *flockopt_kalman_message(flockopt_kalman *agent);

/* `out` gets the estimates, with NaN for a state that is not determined. It may be NULL. */
int flockopt_kalman_step(
    flockopt_kalman *agent, int count, const double *weights, const double *const *messages,
    double *out);

#ifdef __cplusplus
}
#endif
#endif
