/* Finding a picture's layout from its bytes, and the predictors that suit it. */
#ifndef CFS_MEDIA_PICTURE_FIT_H
#define CFS_MEDIA_PICTURE_FIT_H

#include "picture.h"

/* A cost by which to compare predictors. Unlike error_cost it thinks little of an exact hit: among neighbours
 * that miss, a coder could not count on one. */
CFS_INLINE uint32_t miss_cost(int error)
{
    return log_cost((uint32_t)abs((int16_t)error) + 2);
}

/* Make src[0, size) a picture whose planes are ready to be coded. Returns false when out of memory. */
bool picture_fit(picture *self, const uint8_t *src, size_t size);

#endif
