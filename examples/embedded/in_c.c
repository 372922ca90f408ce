/* Four agents cover two circling targets, and keep clear of each other and of a pillar.
 *
 *     make c-library
 *     cc -ffp-contract=off -I build/c examples/embedded/in_c.c build/c/flockopt.c -lm
 */
#include <stdio.h>

#include "flockopt.h"

enum { AGENTS = 4, TARGETS = 2, TICKS = 200 };

int main(void) {
    static char tracker_memory[4096], filter_memory[16384];
    double positions[AGENTS * 2] = {0, 0, 1, 0, 0, 1, 1, 1}, targets[TARGETS * 2] = {4, 0, -4, 0};
    double moves[AGENTS * 2];
    const double pillar[2] = {2, 2};

    flockopt_tracker *tracker = flockopt_tracker_init(
        tracker_memory, sizeof tracker_memory, AGENTS, TARGETS, 2, positions, 0.3, 1.0, 0.0);
    flockopt_collision_filter *filter = flockopt_collision_filter_init(
        filter_memory, sizeof filter_memory, AGENTS, 2, 1, 0.5, 0.3);
    if (!tracker || !filter || flockopt_collision_filter_add_ball(filter, pillar, 0.5)) return 1;

    for (int tick = 0; tick < TICKS; tick++) {
        for (int j = 0; j < 2 * TARGETS; j += 2) {
            targets[j] -= 0.02 * targets[j + 1];
            targets[j + 1] += 0.02 * targets[j];
        }
        if (flockopt_tracker_step(tracker, targets, NULL, positions, moves)) return 1;
        for (int i = 0; i < 2 * AGENTS; i++) moves[i] -= positions[i];
        if (flockopt_collision_filter_step(filter, positions, moves, moves)) return 1;
        for (int i = 0; i < 2 * AGENTS; i++) positions[i] += moves[i];
    }
    for (int i = 0; i < 2 * AGENTS; i += 2) printf("%.17g %.17g\n", positions[i], positions[i + 1]);
    return 0;
}
