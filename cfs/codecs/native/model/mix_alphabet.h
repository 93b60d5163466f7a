/* How `mix` spells a byte as yes-or-no decisions.
 *
 * Its time goes by the decision and by the history slot, so common bytes get short spellings:
 * text takes about five decisions a byte in place of eight. */
#ifndef CFS_MODEL_MIX_ALPHABET_H
#define CFS_MODEL_MIX_ALPHABET_H

#include <stdint.h>

typedef enum {
    ALPHABET_PLAIN, /* the byte's own bits */
    ALPHABET_TEXT,  /* for prose and source code that is mostly ASCII */
    ALPHABET_ZEROS, /* for data with many zero bytes */
    ALPHABETS,
} alphabet_kind;

#define ALPHABET_ROOT 1
#define ALPHABET_LEAF 256 /* added to a byte, where a node's number is expected */
#define SLOT_NODES 15     /* the decisions that one history slot serves */

/* A binary tree with nodes 1 to 255, cut into subtrees that each fit a history slot. */
typedef struct {
    uint16_t children[256][2];
    uint8_t rows[256];       /* a node's place in its slot, from 1; row 1 starts a new slot */
    uint32_t spellings[256]; /* a byte's decisions, the first in the top bit */
} mix_alphabet;

/* Any thread may call it. */
const mix_alphabet *cfs_mix_alphabet(alphabet_kind kind);

#endif
