/* The encoder of the sections of an `lzh` payload. */
#ifndef CFS_LZ_LZH_ENCODE_H
#define CFS_LZ_LZH_ENCODE_H

#include "lzh_format.h"

/* Write the sections for src[0, size). Returns 0 or CFS_NO_MEMORY; it stops early if `out` overflows. */
int lzh_put_sections(bit_writer *out, const uint8_t *src, size_t size, lzh_primed *primed);

#endif
