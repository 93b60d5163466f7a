#define _DEFAULT_SOURCE /* for MAP_ANONYMOUS and madvise */
#include "workspace.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* Models jump about in memory, so huge pages save many TLB misses. They need this alignment. */
#define HUGE_PAGE ((size_t)2 << 20)

typedef struct {
    uint8_t *bytes;
    uint64_t serial; /* the image that unmarked lines equal, or 0 */
    uint8_t marks[WORKSPACE_BYTES / WORKSPACE_LINE];
} owned_workspace;

static pthread_once_t key_once = PTHREAD_ONCE_INIT;
static pthread_key_t key;
static int key_error;

static size_t whole_pages(size_t size)
{
    return size + -size % (size_t)sysconf(_SC_PAGESIZE);
}

/* Memory straight from the system, since malloc may keep what is freed. NULL if there is none. */
static uint8_t *map_memory(size_t size)
{
    size = whole_pages(size);
    uint8_t *start = mmap(NULL, size + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    size_t skipped = -(uintptr_t)start % HUGE_PAGE;
    if (skipped)
        munmap(start, skipped);
    munmap(start + skipped + size, HUGE_PAGE - skipped);
#ifdef MADV_HUGEPAGE
    madvise(start + skipped, size, MADV_HUGEPAGE); /* only a hint */
#endif
    return start + skipped;
}

static void destroy(void *value)
{
    owned_workspace *owned = value;
    munmap(owned->bytes, WORKSPACE_BYTES);
    free(owned);
}

static void create_key(void)
{
    key_error = pthread_key_create(&key, destroy);
}

static owned_workspace *create(void)
{
    owned_workspace *owned = calloc(1, sizeof *owned);
    if (owned && (owned->bytes = map_memory(WORKSPACE_BYTES)))
        return owned;
    free(owned);
    return NULL;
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

int cfs_image_save(model_image *image, const void *bytes, size_t size)
{
    static atomic_uint_least64_t last_serial;
    *image = (model_image){map_memory(size), size, ++last_serial};
    if (!image->bytes)
        return CFS_NO_MEMORY;
    memcpy(image->bytes, bytes, size);
    return 0;
}

void cfs_image_free(model_image *image)
{
    munmap(image->bytes, whole_pages(image->size));
}
