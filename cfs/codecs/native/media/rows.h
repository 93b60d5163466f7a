/* Finding the length of a picture's rows: the distance at which its details come again. */
#ifndef CFS_MEDIA_ROWS_H
#define CFS_MEDIA_ROWS_H

#include <stdbool.h>

#include "kernel.h"

enum {
    MIN_ROW = 8,       /* in samples; no shorter row is looked for */
    MAX_ROW = 1 << 16, /* nor a longer one, as the search takes time in proportion */
    MAX_ROW_GUESSES = 12,
};

/* Fill `guesses` with the distances, of at most count / 2, at which details[0, count) is most like itself.
 * Returns how many there are, which is 0 if it is very short. Data that `is_smooth` is also like itself a
 * short way on, so there only a distance counts at which the likeness is on the rise again. */
size_t guess_rows(const uint8_t *details, size_t count, bool is_smooth, size_t *guesses);

#endif
