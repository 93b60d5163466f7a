/* The thorough match search behind `lzss-max` and `lzh`: it lists every position's matches once, so
 * that a parser may go over them many times. */
#ifndef CFS_LZ_MATCHES_H
#define CFS_LZ_MATCHES_H

#include <pthread.h>

#include "bytes.h"

enum {
    /* Matches are listed and parsed this many bytes at a time, which bounds an encoder's memory. */
    LZ_CHUNK = 128 << 10,
    /* A match this long is taken without weighing others. This bounds the work at each position. */
    LZ_LONG_MATCH = 256,
};

typedef struct {
    uint32_t length, distance;
} lz_match;

/* Binary search trees over the suffixes of `bytes`, one for each hash of their first four bytes,
 * with the newest suffix at the root. Links are positions plus one; 0 is none. */
typedef struct {
    const uint8_t *bytes;
    size_t size;
    unsigned hash_bits;
    uint32_t *roots;
    uint32_t *triples;  /* the newest position for each hash of three bytes */
    uint32_t *children; /* the lesser and the greater of each position */
} suffix_trees;

/* A dictionary and its trees. The first encoder builds those, so a reader never pays for them. */
typedef struct {
    lz_dictionary dictionary;
    pthread_mutex_t lock;
    suffix_trees trees;
} lz_primer;

void lz_primer_init(lz_primer *primer, const uint8_t *dictionary, size_t size);
void lz_primer_destroy(lz_primer *primer);

typedef struct {
    suffix_trees trees;
    const suffix_trees *dictionary; /* or NULL */
    size_t start, end;              /* the chunk that is listed */
    uint32_t *first;                /* where each position's list starts in `matches` */
    lz_match *matches;
} match_finder;

/* Prepare to search src[0, size) and, unless it is NULL, `primer`. Returns false when out of
 * memory. Either way, `finder_close` frees what was allocated. */
bool finder_open(match_finder *finder, const uint8_t *src, size_t size, lz_primer *primer);
void finder_close(match_finder *finder);

/* List the matches of the next chunk, or return false if there is none. */
bool finder_advance(match_finder *finder);

/* The matches at a position of the chunk run up to those of the next position. Lengths (3 or more)
 * and distances both rise along a list. A match may pass the end of the chunk. */
CFS_INLINE const lz_match *matches_at(const match_finder *finder, size_t position)
{
    return finder->matches + finder->first[position - finder->start];
}

#endif
