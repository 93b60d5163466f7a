/* Reversible, length-preserving rewrites that make machine code and numeric tables easier to model.
 *
 * A filter is one byte, which a codec records in its payload:
 *   0x00        none
 *   0x01        x86: the relative targets of calls and jumps become absolute
 *   0x20 + s-1  each byte less the byte s places before it, 1 <= s <= 32
 *   0x40 + s-1  each little-endian 16-bit word less the word s words before it, 1 <= s <= 32 */
#ifndef CFS_FILTERS_H
#define CFS_FILTERS_H

#include <stdbool.h>

#include "kernel.h"

enum {
    CFS_FILTER_NONE = 0x00,
    CFS_FILTER_X86 = 0x01,
    CFS_FILTER_DELTA8 = 0x20,
    CFS_FILTER_DELTA16 = 0x40,
    CFS_FILTER_STRIDES = 32,
};

#define CFS_FILTER_SAMPLE 4096 /* the most that a trial is given: 3% of a standard block */

/* Return what a codec would spend on sample[0, size), in any one unit; negative if unknown. */
typedef ptrdiff_t (*cfs_filter_trial)(const uint8_t *sample, size_t size, void *context);

/* Return the filter that suits src[0, size). Cheap statistics nominate one. Since they can't tell
 * whether differences beat the codec's own model, `trial` is then run on a sample with and without
 * a difference filter. On most blocks it is not called at all; if NULL, the statistics decide. */
uint8_t cfs_filter_choose(const uint8_t *src, size_t size, cfs_filter_trial trial, void *context);

/* Whether a byte from a payload names a filter. The two functions below need one that does. */
bool cfs_filter_valid(uint8_t filter);

/* Write the filtered form of src[0, size) to dst[0, size). The two must not overlap. */
void cfs_filter_apply(uint8_t filter, const uint8_t *src, uint8_t *dst, size_t size);

/* Reverse cfs_filter_apply in place. Safe on any bytes. */
void cfs_filter_undo(uint8_t filter, uint8_t *data, size_t size);

#endif
