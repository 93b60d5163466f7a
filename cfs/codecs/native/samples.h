/* The samples that a dictionary is trained on. */
#ifndef CFS_SAMPLES_H
#define CFS_SAMPLES_H

#include "kernel.h"

/* Samples laid end to end. `ends` never falls, and its last is the size of `bytes`. */
typedef struct {
    const uint8_t *bytes;
    const uint32_t *ends;
    size_t count;
    const volatile uint8_t *stop; /* once another thread sets it, work on the samples may be cut short */
} cfs_samples;

static inline size_t cfs_sample_start(cfs_samples samples, size_t number)
{
    return number ? samples.ends[number - 1] : 0;
}

#endif
