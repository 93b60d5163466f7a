#define _DEFAULT_SOURCE /* for MAP_ANONYMOUS and madvise */
#include "workspace.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

/* Models jump about in memory, so huge pages save many TLB misses. They need this alignment. */
#define HUGE_PAGE ((size_t)2 << 20)
#define MAPPED_BYTES (WORKSPACE_BYTES + HUGE_PAGE)

typedef struct {
    uint8_t *bytes;
    uint64_t serial; /* the image that unmarked lines equal, or 0 */
    uint8_t marks[WORKSPACE_BYTES / WORKSPACE_LINE];
    void *mapping; /* mapped directly, since malloc may keep freed memory from the system */
} owned_workspace;

static pthread_once_t key_once = PTHREAD_ONCE_INIT;
static pthread_key_t key;
static int key_error;

static void destroy(void *value)
{
    owned_workspace *owned = value;
    munmap(owned->mapping, MAPPED_BYTES);
    free(owned);
}

static void create_key(void)
{
    key_error = pthread_key_create(&key, destroy);
}

static owned_workspace *create(void)
{
    owned_workspace *owned = calloc(1, sizeof *owned);
    if (!owned)
        return NULL;
    owned->mapping = mmap(NULL, MAPPED_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (owned->mapping == MAP_FAILED) {
        free(owned);
        return NULL;
    }
    owned->bytes = (uint8_t *)owned->mapping + -(uintptr_t)owned->mapping % HUGE_PAGE;
#ifdef MADV_HUGEPAGE
    madvise(owned->bytes, WORKSPACE_BYTES, MADV_HUGEPAGE); /* only a hint */
#endif
    return owned;
}

static owned_workspace *this_threads(void)
{
    if (pthread_once(&key_once, create_key) || key_error)
        return NULL;
    owned_workspace *owned = pthread_getspecific(key);
    if (!owned && (owned = create()) && pthread_setspecific(key, owned)) {
        destroy(owned);
        return NULL;
    }
    return owned;
}

static void restore_marked(owned_workspace *space, const model_image *image)
{
    enum { BATCH = 512 }; /* listing the lines first lets their cache misses overlap */
    size_t lines = image->size / WORKSPACE_LINE;
    for (size_t first = 0; first < lines; first += BATCH) {
        size_t end = first + BATCH < lines ? first + BATCH : lines, offsets[BATCH], count = 0;
        for (size_t line = first; line < end; line++) {
            offsets[count] = line * WORKSPACE_LINE;
            count += space->marks[line];
        }
        for (size_t i = 0; i < count; i++)
            memcpy(space->bytes + offsets[i], image->bytes + offsets[i], WORKSPACE_LINE);
    }
}

int cfs_workspace_open(workspace *space, const model_image *image)
{
    owned_workspace *owned = this_threads();
    if (!owned)
        return CFS_NO_MEMORY;
    if (image) {
        if (owned->serial == image->serial)
            restore_marked(owned, image);
        else
            memcpy(owned->bytes, image->bytes, image->size);
        memset(owned->marks, 0, image->size / WORKSPACE_LINE);
    }
    owned->serial = image ? image->serial : 0;
    *space = (workspace){owned->bytes, owned->marks};
    return 0;
}

int cfs_workspace_save(workspace space, size_t size, model_image *image)
{
    static atomic_uint_least64_t last_serial;
    image->size = size + -size % WORKSPACE_LINE;
    image->bytes = aligned_alloc(WORKSPACE_LINE, image->size);
    if (!image->bytes)
        return CFS_NO_MEMORY;
    memcpy(image->bytes, space.bytes, image->size);
    image->serial = ++last_serial;
    return 0;
}
