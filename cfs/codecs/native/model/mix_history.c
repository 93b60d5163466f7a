#include "mix_history.h"

#include <pthread.h>

#define MOST_KEPT 7 /* of a count, once the other bit has come */

history_machine cfs_histories;

typedef struct {
    uint8_t counts[2], last;
} history;

/* The most that one count may reach, given the other. Lopsided histories get most of the states,
 * since they are where an exact probability saves the most. */
static unsigned ceiling(unsigned other)
{
    static const uint8_t ceilings[] = {40, 22, 13, 9, 7, 6, 5, 4, 3, 3};
    return other < sizeof ceilings ? ceilings[other] : other <= 13 ? 2 : other <= 22;
}

static history after(history seen, int bit)
{
    unsigned same = seen.counts[bit] + 1u, other = seen.counts[!bit];
    if (other > 2) /* a surprise suggests that the source has changed */
        other = at_most((other + 3) / 2, MOST_KEPT);
    while (same > ceiling(other)) { /* scale both down, keeping about their ratio */
        same--;
        if (other > 1) {
            same = same * (other - 1) / other + 1;
            other--;
        }
    }
    seen.counts[bit] = (uint8_t)same;
    seen.counts[!bit] = (uint8_t)other;
    seen.last = (uint8_t)bit;
    return seen;
}

/* Number the histories in breadth-first order from the empty one. There are 201. */
static void build_machine(void)
{
    history states[256] = {0};
    unsigned known = 1;
    for (unsigned state = 0; state < known; state++)
        for (int bit = 0; bit < 2; bit++) {
            history next = after(states[state], bit);
            unsigned number = 0;
            while (number < known && memcmp(&states[number], &next, sizeof next))
                number++;
            if (number == known)
                states[known++] = next;
            cfs_histories.next[bit][state] = (uint8_t)number;
            cfs_histories.counts[bit][state] = states[state].counts[bit];
        }
}

void cfs_histories_init(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, build_machine);
}
