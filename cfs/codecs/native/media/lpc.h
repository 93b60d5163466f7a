/* Linear prediction: a sample is predicted by a weighted sum of those before it. */
#ifndef CFS_MEDIA_LPC_H
#define CFS_MEDIA_LPC_H

#include "bitio.h"

enum {
    LPC_MAX_ORDER = 32,
    LPC_MAX_SAMPLES = 4096,
    LPC_UNROLL = 4, /* loops run to the next multiple of this order, over weights of 0 */
};

typedef struct {
    unsigned order, precision;      /* weights have `precision` fractional bits: below 32 */
    int32_t weights[LPC_MAX_ORDER]; /* the latest sample's first; 0 from `order` on */
} lpc_filter;

/* Fit a filter to x[0, count), and return about how many bits it and its errors will take.
 * This is the only floating point in the codec, and the decoder never calls it. */
double lpc_fit(const int32_t *x, size_t count, lpc_filter *filter);

/* These two are each other's inverse, whatever the numbers: they wrap around at 32 bits.
 * Both read LPC_MAX_ORDER samples before x[0]. lpc_restore finds the errors in x[0, count). */
void lpc_errors(const lpc_filter *filter, const int32_t *x, size_t count, int32_t *errors);
void lpc_restore(const lpc_filter *filter, int32_t *x, size_t count);

#endif
