/* Finding where a picture's rows and pixels start. */
#ifndef CFS_MEDIA_LAYOUT_H
#define CFS_MEDIA_LAYOUT_H

#include "picture.h"

/* Set the row and origin of a picture whose format is set. Returns false when out of memory. */
bool find_layout(picture *self, const uint8_t *src, size_t size);

#endif
