/* The edges of a trie whose vertices are numbered: a hash table from (parent, byte) to child.
 *
 * There are at least as many buckets as vertices, so a bucket and a byte determine the parent. An
 * edge thus need not store its parent, and no input can make a chain longer than 256. */
#ifndef CFS_PAPERS_EDGES_H
#define CFS_PAPERS_EDGES_H

#include "frame.h"

#define NO_VERTEX 0             /* so vertex 0 can be a parent, but not a child */
#define EDGE_SPREAD 0x9E3779B1u /* 2^32 over the golden ratio: scatters a parent's edges */

typedef struct {
    uint32_t next : 24, byte : 8;
} edge;

typedef struct {
    uint32_t *buckets, mask;
    edge *into; /* by child */
} edge_table;

/* An empty table for vertices below `vertices`, which is at most 2^24. */
static inline edge_table edge_table_for(paper_job *job, uint32_t vertices)
{
    uint32_t buckets = 1u << ceil_log2(vertices);
    return (edge_table){.buckets = paper_allocate(job, buckets, sizeof(uint32_t)),
                        .mask = buckets - 1,
                        .into = paper_allocate(job, vertices, sizeof(edge))};
}

static inline void edges_clear(edge_table *table)
{
    memset(table->buckets, 0, ((size_t)table->mask + 1) * sizeof *table->buckets);
}

static inline uint32_t *edge_bucket(const edge_table *table, uint32_t parent, uint8_t byte)
{
    return &table->buckets[(parent + byte * EDGE_SPREAD) & table->mask];
}

/* The child of `parent` by `byte`, or NO_VERTEX. */
static inline uint32_t edge_follow(const edge_table *table, uint32_t parent, uint8_t byte)
{
    uint32_t child = *edge_bucket(table, parent, byte);
    while (child != NO_VERTEX && table->into[child].byte != byte)
        child = table->into[child].next;
    return child;
}

/* Add an edge. `parent` has none by `byte` yet, and `child` has none into it. */
static inline void edge_add(edge_table *table, uint32_t parent, uint8_t byte, uint32_t child)
{
    uint32_t *bucket = edge_bucket(table, parent, byte);
    table->into[child] = (edge){.next = *bucket, .byte = byte};
    *bucket = child;
}

/* Remove the edge from `parent` to `child`, which exists. */
static inline void edge_remove(edge_table *table, uint32_t parent, uint32_t child)
{
    uint32_t *bucket = edge_bucket(table, parent, table->into[child].byte), before = *bucket;
    if (before == child) {
        *bucket = table->into[child].next;
        return;
    }
    while (table->into[before].next != child)
        before = table->into[before].next;
    table->into[before].next = table->into[child].next;
}

#endif
