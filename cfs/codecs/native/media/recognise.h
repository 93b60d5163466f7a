/* Telling in microseconds whether a block may be part of a picture or a recording. */
#ifndef CFS_MEDIA_RECOGNISE_H
#define CFS_MEDIA_RECOGNISE_H

#include <stdbool.h>

#include "kernel.h"

typedef struct {
    /* Not 0 for numbers that lie near their neighbours: sound, or a grey or colour picture.
     * It is then about how many bytes they would take as plain differences. */
    size_t samples;
    bool bilevel; /* runs of bits that pay no heed to where bytes end */
} media_likeness;

/* Judge src[0, size) by a few windows on it. A wrong answer costs time or density, never data. */
media_likeness media_recognise(const uint8_t *src, size_t size);

/* Return the start of a window of `length` bytes within src[from, to) in which something happens, or the
 * nearest to that of those looked at. Blank stretches say nothing of a layout. Needs from + length <= to. */
size_t busy_window(const uint8_t *src, size_t from, size_t to, size_t length);

#endif
