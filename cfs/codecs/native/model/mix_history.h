/* Bit histories: one byte that sums up the bits seen in a context, and the hash table of them. */
#ifndef CFS_MODEL_MIX_HISTORY_H
#define CFS_MODEL_MIX_HISTORY_H

#include "arithmetic.h"

/* State 0 is "nothing seen". States that take more bits to reach have higher numbers. */
typedef struct {
    uint8_t next[2][256];   /* by bit, then state */
    uint8_t counts[2][256]; /* of recent zeros and ones */
} history_machine;

extern history_machine cfs_histories;

/* Fill cfs_histories. Call it before using them, as often as is convenient, from any thread. */
void cfs_histories_init(void);

#define WAYS 4
#define CHECK_SHIFT 6 /* a key's check lies just below the bits that pick its line */

/* A cache line with WAYS slots, one a column. A slot serves one context for a subtree of the
 * alphabet: row 0 is a check on its key, and the other rows are the nodes' histories. */
typedef struct {
    _Alignas(64) uint8_t rows[16][WAYS];
} history_line;

typedef struct {
    history_line *lines;
    unsigned shift; /* from a key to its line's number */

    /* A small block copies each primed line when it first needs it, and so pays only for those. */
    const history_line *primed; /* NULL if all of `lines` is ready */
    uint8_t *copied;            /* a bit for each line */
} history_table;

ALWAYS_INLINE history_line *history_line_of(const history_table *table, uint32_t key)
{
    return &table->lines[key >> table->shift];
}

/* Make the lines of these keys ready. Needs `primed`. */
ALWAYS_INLINE void history_copy_lines(const history_table *table, const uint32_t *keys, int count)
{
    for (int i = 0; i < count; i++)
        __builtin_prefetch(&table->primed[keys[i] >> table->shift]);
    for (int i = 0; i < count; i++) {
        uint32_t number = keys[i] >> table->shift;
        const history_line *sources[] = {table->primed, table->lines}; /* a branch would be mispredicted */
        history_line line = sources[table->copied[number / 8] >> number % 8 & 1][number];
        table->lines[number] = line;
        table->copied[number / 8] |= (uint8_t)(1 << number % 8);
    }
}

#endif
