/* The decoder of the sections of an `lzh` payload. */
#ifndef CFS_LZ_LZH_DECODE_H
#define CFS_LZ_LZH_DECODE_H

#include "lzh_format.h"

/* Read sections until dst[0, size) is full. Returns 0, CFS_MALFORMED or CFS_NO_MEMORY. */
int lzh_get_sections(bit_reader *in, uint8_t *dst, size_t size, const lzh_primed *primed);

#endif
