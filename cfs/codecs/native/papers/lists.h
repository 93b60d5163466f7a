/* Many growing arrays of words in one allocation, so that appending cannot fail. */
#ifndef CFS_PAPERS_LISTS_H
#define CFS_PAPERS_LISTS_H

#include "frame.h"

typedef struct {
    uint32_t start, length; /* all zero is an empty list */
} word_list;

typedef struct {
    uint32_t *words;
    uint32_t used; /* setting it to 0 discards every list */
} list_pool;

/* A pool for lists of `most` words in all. A full list moves to twice the room, so one of n words
 * has taken 1 + 2 + 4 + ... < 4n. */
static inline list_pool list_pool_for(paper_job *job, uint32_t most)
{
    return (list_pool){.words = paper_allocate(job, 4 * (size_t)most, sizeof(uint32_t))};
}

/* The list's words, valid until it is next appended to. */
static inline uint32_t *list_words(const list_pool *pool, const word_list *list)
{
    return pool->words + list->start;
}

static inline void list_append(list_pool *pool, word_list *list, uint32_t word)
{
    if ((list->length & (list->length - 1)) == 0) {
        memcpy(pool->words + pool->used, list_words(pool, list), list->length * sizeof word);
        list->start = pool->used;
        pool->used += list->length ? 2 * list->length : 1;
    }
    list_words(pool, list)[list->length++] = word;
}

/* A tally is a word that holds a byte under a count of up to 24 bits. */
#define TALLY_ONE ((uint32_t)BYTE_VALUES)

static inline uint8_t tally_byte(uint32_t tally)
{
    return (uint8_t)tally;
}

static inline uint32_t tally_count(uint32_t tally)
{
    return tally / TALLY_ONE;
}

/* The index of the tally of `byte`, or the list's length if it has none. */
static inline uint32_t tally_find(const list_pool *pool, const word_list *list, uint8_t byte)
{
    const uint32_t *tallies = list_words(pool, list);
    uint32_t index = 0;
    while (index < list->length && tally_byte(tallies[index]) != byte)
        index++;
    return index;
}

/* Halve every count, rounding up so that none becomes 0. */
static inline void tally_halve(const list_pool *pool, const word_list *list)
{
    uint32_t *tallies = list_words(pool, list);
    for (uint32_t i = 0; i < list->length; i++)
        tallies[i] -= tally_count(tallies[i]) / 2 * TALLY_ONE;
}

#endif
