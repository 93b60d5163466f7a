/* Lists of numbered items, newest first, that give an item's rank and the item of a rank.
 * Each is a splay tree in list order, so an operation takes amortised logarithmic time.
 * A list is named by its root; item 0 is none, and its entry stays all zero but for `parent`. */
#ifndef CFS_PAPERS_RECENCY_H
#define CFS_PAPERS_RECENCY_H

#include <stdint.h>

enum { NEWER, OLDER };

typedef struct {
    uint16_t child[2], parent, size;
} recency_item;

static inline uint32_t recency_length(const recency_item *items, uint16_t list)
{
    return items[list].size;
}

static inline void recency_hang(recency_item *items, uint16_t parent, int side, uint16_t child)
{
    recency_item *item = &items[parent];
    item->child[side] = child;
    item->size = (uint16_t)(1 + items[item->child[NEWER]].size + items[item->child[OLDER]].size);
    items[child].parent = parent;
}

static inline int recency_side(const recency_item *items, uint16_t item)
{
    return items[items[item].parent].child[OLDER] == item;
}

/* Lift `item` above its parent. */
static inline void recency_rotate(recency_item *items, uint16_t item)
{
    uint16_t parent = items[item].parent, above = items[parent].parent;
    int side = recency_side(items, item);
    if (above)
        items[above].child[recency_side(items, parent)] = item;
    items[item].parent = above;
    recency_hang(items, parent, side, items[item].child[!side]);
    recency_hang(items, item, !side, parent);
}

/* How many items of the list are newer than `item`, which becomes its root. */
static inline uint32_t recency_rank(recency_item *items, uint16_t *list, uint16_t item)
{
    for (uint16_t parent; (parent = items[item].parent); recency_rotate(items, item))
        if (items[parent].parent)
            recency_rotate(items, recency_side(items, item) == recency_side(items, parent) ? parent : item);
    *list = item;
    return items[items[item].child[NEWER]].size;
}

/* The item of a rank below the list's length. It becomes the root. */
static inline uint16_t recency_select(recency_item *items, uint16_t *list, uint32_t rank)
{
    uint16_t item = *list;
    for (uint32_t newer; (newer = items[items[item].child[NEWER]].size) != rank;) {
        item = items[item].child[rank > newer];
        rank -= rank > newer ? newer + 1 : 0;
    }
    recency_rank(items, list, item);
    return item;
}

/* Put `item`, which is in no list, at the front. */
static inline void recency_push(recency_item *items, uint16_t *list, uint16_t item)
{
    items[item] = (recency_item){0};
    recency_hang(items, item, OLDER, *list);
    *list = item;
}

static inline void recency_remove(recency_item *items, uint16_t *list, uint16_t item)
{
    uint32_t rank = recency_rank(items, list, item);
    uint16_t older = items[item].child[OLDER];
    *list = rank ? items[item].child[NEWER] : older;
    items[*list].parent = 0;
    if (rank)
        recency_hang(items, recency_select(items, list, rank - 1), OLDER, older);
}

#endif
