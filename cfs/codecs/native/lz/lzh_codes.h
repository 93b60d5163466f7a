/* How an `lzh` payload describes its codes. */
#ifndef CFS_LZ_LZH_CODES_H
#define CFS_LZ_LZH_CODES_H

#include "lzh_format.h"

typedef enum {
    LZH_KEEP,    /* as in the section before */
    LZH_FRESH,   /* each length against the one before */
    LZH_REVISED, /* each length against the one that it replaces */
} lzh_change;

/* Set the codes in force where no dictionary says otherwise: within each, all lengths are equal. */
void lzh_flat_codes(lzh_codes *codes);

/* Write how code number `code` changes from `old` to `lengths`. */
void lzh_put_change(bit_writer *out, lzh_change change, size_t code, const uint8_t *old,
                    const uint8_t *lengths);

/* Read a change and apply it to code number `code`. Returns the change, or CFS_MALFORMED. */
int lzh_get_change(bit_reader *in, size_t code, lzh_codes *codes);

#endif
