/* syncfs(2) on the mount that this very process serves.
 *
 * The call waits, and can't be interrupted, until we have answered the writes that it causes. If the process
 * were killed meanwhile, the waiting thread would keep the FUSE device open, the kernel would go on expecting
 * answers, and neither the process nor the mount could ever end. So the call is made on a thread that has a
 * table of descriptors of its own, without the device. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { UNSHARE_FIRST = 2 }; /* CLOSE_RANGE_UNSHARE */

typedef struct {
    const char *path;
    unsigned long long device;
    int error;
} Job;

static int drop_descriptors(void) {
#ifdef SYS_close_range /* since Linux 5.9, and allowed in containers that forbid unshare */
    if (syscall(SYS_close_range, 0, ~0u, UNSHARE_FIRST) == 0) return 0;
#endif
    DIR *listing = unshare(CLONE_FILES) ? NULL : opendir("/proc/thread-self/fd");
    if (!listing) return -1;
    for (struct dirent *entry; (entry = readdir(listing));)
        if (entry->d_name[0] != '.' && atoi(entry->d_name) != dirfd(listing)) close(atoi(entry->d_name));
    return closedir(listing);
}

static void *run(void *argument) {
    Job *job = argument;
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL); /* Python's handler writes to a descriptor */
    int folder = drop_descriptors() ? -1 : open(job->path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
    if (folder < 0) {
        job->error = errno;
        return NULL;
    }
    struct stat status;
    if (fstat(folder, &status) || status.st_dev != job->device) job->error = ESTALE;
    else syncfs(folder); /* a write that failed is reported to the program that made it */
    close(folder);
    return NULL;
}

static PyObject *sync_own_mount(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *path;
    Job job = {0};
    if (!PyArg_ParseTuple(arguments, "O&K", PyUnicode_FSConverter, &path, &job.device)) return NULL;
    job.path = PyBytes_AS_STRING(path);
    pthread_t thread;
    int error;
    Py_BEGIN_ALLOW_THREADS
    error = pthread_create(&thread, NULL, run, &job);
    if (!error) pthread_join(thread, NULL);
    Py_END_ALLOW_THREADS
    Py_DECREF(path);
    if ((errno = error ? error : job.error)) return PyErr_SetFromErrno(PyExc_OSError);
    Py_RETURN_NONE;
}

static PyMethodDef functions[] = {{"sync_own_mount", sync_own_mount, METH_VARARGS, NULL}, {0}};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_syncfs", .m_methods = functions};

PyMODINIT_FUNC PyInit__syncfs(void) { return PyModule_Create(&definition); }
