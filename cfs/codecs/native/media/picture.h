/* A block as a grey or colour picture: its layout, and the planes that `felics` and `calic` code. */
#ifndef CFS_MEDIA_PICTURE_H
#define CFS_MEDIA_PICTURE_H

#include "neighbours.h"
#include "sample_format.h"

enum {
    PICTURE_MAX_WIDTH = 2,
    MAX_PLANES = 4,
    PICTURE_PROBES = 1500, /* pixels by which an encoder judges a choice */
    PIXEL_VALUES = 1 << 16,
    REFERENCES = 2, /* a plane is coded less some of each of the two before it */
    WEIGHT_BITS = 3,
    LEAST_WEIGHT = -3, /* in quarters */
};

typedef struct {
    /* The layout. A row that is not of whole pixels, as in BMP, is filled up with samples of 0. */
    sample_format format;
    size_t row;    /* samples: at least two pixels' */
    size_t origin; /* the place in its row of the block's first sample */
    int weights[MAX_PLANES][REFERENCES];

    /* If palette_size is not 0, a pixel is the place of its sample in this rising list. */
    uint16_t *palette; /* room for PIXEL_VALUES */
    size_t palette_size;

    plane planes[MAX_PLANES];
    uint16_t *errors; /* room for a codec to keep a number for each pixel of a plane; at first all 0 */
} picture;

CFS_INLINE size_t picture_samples(sample_format format, size_t size)
{
    return (size - format.lead) / format.width;
}

/* What is taken from a pixel of plane `channel`, whose references are `one` and `two` planes back. */
CFS_INLINE int borrowed(const int *weights, int one, int two)
{
    int sum = (weights[0] * one + weights[1] * two + 2) >> 2;
    return weights[0] || weights[1] ? sum - PIXEL_VALUES / 2 : 0; /* so that differences near 0 don't wrap */
}

/* Give a picture, whose format, row and origin are set, its zeroed planes. Returns false when out of memory.
 */
bool picture_allocate(picture *self, size_t size);
void picture_free(picture *self);

/* Fill the planes with the block's samples, as unsigned numbers. */
void picture_split(picture *self, const uint8_t *src, size_t size);

/* Take from each plane what it borrows from the ones before. */
void picture_subtract(picture *self);

/* Turn decoded planes back into the block's samples. */
void picture_join(picture *self, uint8_t *dst, size_t size);

/* Write everything but the planes. */
void picture_put_header(const picture *self, const uint8_t *src, size_t size, bit_writer *out);

/* Read that, and allocate the planes. Returns 0, CFS_MALFORMED or CFS_NO_MEMORY; free the picture in any
 * case. */
int picture_get_header(picture *self, bit_reader *in, uint8_t *dst, size_t size);

#endif
