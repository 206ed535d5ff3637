/* What lets a C function stand for a JAX one: broadcasting, threads, and XLA's calling convention.

   Every array has 4-byte numbers, with particles on its last axis. What a particle draws never depends on its
   neighbours, so neither tiles nor threads change a number. */

#include <math.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "xla/ffi/api/c_api.h"

enum { LANES = 64, PIECE = 4096, PIECES_FOR_A_THREAD = 2, FEW_PARTICLES = 1000, MOST_OPERANDS = 4 };

/* Loops are short and of fixed length: the compiler vectorises them, and the processor overlaps their turns. */
#define EACH_LANE for (int i = 0; i < LANES; i++)
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    const void *values;
    int64_t length;
} Row;

/* Fills columns `first` to `end` of one row of the result, from the matching row of each operand. */
typedef void Function(const Row *operands, void *result, int64_t first, int64_t end);

INLINE float least(float a, float b) { return a < b ? a : b; }
INLINE float most(float a, float b) { return a > b ? a : b; }

INLINE float as_float(int32_t bits) {
    float value;
    memcpy(&value, &bits, 4);
    return value;
}

INLINE int32_t as_bits(float value) {
    int32_t bits;
    memcpy(&bits, &value, 4);
    return bits;
}

/* `LANES` columns of a row from `first` on. If it ends sooner they are put in `spare`, and its last repeats. */
INLINE const void *lanes(Row row, int64_t first, void *spare) {
    const char *values = row.values;
    if (first + LANES <= row.length) return values + 4 * first;
    EACH_LANE memcpy((char *)spare + 4 * i, values + 4 * (row.length - 1), 4);
    if (first < row.length) memcpy(spare, values + 4 * first, 4 * (row.length - first));
    return spare;
}

INLINE void put_lanes(float *row, int64_t first, int64_t end, const float *values) {
    if (first + LANES <= end) memcpy(row + first, values, 4 * LANES);
    else memcpy(row + first, values, 4 * (end - first));
}

/* What a function needs at once: any run of columns, whole rows, or with a run of columns its last operand's matrix. */
typedef enum { COLUMNS, ROWS, MATRIX } Reach;

/* A call's rows, cut into pieces that its threads take in turn. The last of its `users` frees it. */
typedef struct {
    Function *function;
    Reach reach;
    const XLA_FFI_CallFrame *frame;
    int64_t rows, columns, height, width, pieces;
    _Atomic int64_t taken, done, users;
} Job;

static void do_piece(const Job *job, int64_t piece) {
    const XLA_FFI_Buffer *result = job->frame->rets.rets[0];
    int64_t count = job->frame->args.size, rank = result->rank, across = (job->columns + job->width - 1) / job->width;
    int64_t top = piece / across * job->height, first = piece % across * job->width;
    int64_t end = first + job->width < job->columns ? first + job->width : job->columns;
    // The leading axes count back from the last. A step is in bytes, and is 0 where an operand is broadcast.
    int64_t places[rank], steps[rank][MOST_OPERANDS];
    for (int64_t back = 1, rest = top; back < rank; back++) {
        places[back] = rest % result->dims[rank - 1 - back];
        rest /= result->dims[rank - 1 - back];
    }
    Row rows[MOST_OPERANDS];
    for (int64_t k = 0; k < count; k++) {
        const XLA_FFI_Buffer *array = job->frame->args.args[k];
        rows[k] = (Row){array->data, array->rank ? array->dims[array->rank - 1] : 1};
        for (int64_t back = 1, step = 4 * rows[k].length; back < rank; back++) {
            int64_t size = back < array->rank ? array->dims[array->rank - 1 - back] : 1;
            steps[back][k] = size == 1 || (job->reach == MATRIX && k == count - 1 && back == 1) ? 0 : step;
            rows[k].values = (const char *)rows[k].values + places[back] * steps[back][k];
            step *= size;
        }
    }
    for (int64_t row = top; row < top + job->height && row < job->rows; row++) {
        job->function(rows, (char *)result->data + 4 * row * job->columns, first, end);
        for (int64_t back = 1, moved = 0; back < rank && moved < 1; back++) {  // as an odometer turns
            moved = places[back] + 1 < result->dims[rank - 1 - back] ? 1 : -places[back];
            places[back] += moved;
            for (int64_t k = 0; k < count; k++) rows[k].values = (const char *)rows[k].values + moved * steps[back][k];
        }
    }
}

static void take_pieces(Job *job) {
    for (int64_t piece; (piece = job->taken++) < job->pieces; job->done++) do_piece(job, piece);
}

static void leave(Job *job) {
    if (--job->users == 0) free(job);
}

static void help(void *job) {
    take_pieces(job);
    leave(job);
}

static bool succeeded(const XLA_FFI_Api *api, XLA_FFI_Error *error) {
    XLA_FFI_Error_Destroy_Args destroy = {XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, NULL, error};
    if (error) api->XLA_FFI_Error_Destroy(&destroy);
    return !error;
}

/* The caller works too, and waits only for pieces that are under way. So a busy pool cannot hold it up. */
static void share_out(Job *job, int64_t most_threads) {
    const XLA_FFI_Api *api = job->frame->api;
    int64_t threads = 1;
    XLA_FFI_ThreadPool_NumThreads_Args ask = {
        XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, NULL, job->frame->ctx, &threads};
    XLA_FFI_ThreadPool_Schedule_Args task = {
        XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, NULL, job->frame->ctx, help, job};
    succeeded(api, api->XLA_FFI_ThreadPool_NumThreads(&ask));
    for (int64_t k = 1; k < threads && k < most_threads; k++) {
        job->users++;
        if (!succeeded(api, api->XLA_FFI_ThreadPool_Schedule(&task))) job->users--;
    }
    take_pieces(job);
    while (job->done < job->pieces) sched_yield();
    leave(job);
}

static XLA_FFI_Error *handle(XLA_FFI_CallFrame *frame, Function *function, Reach reach) {
    if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
        XLA_FFI_Metadata *metadata = ((XLA_FFI_Metadata_Extension *)frame->extension_start)->metadata;
        metadata->api_version =
            (XLA_FFI_Api_Version){XLA_FFI_Api_Version_STRUCT_SIZE, NULL, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
        metadata->traits = 0;
        return NULL;
    }
    const XLA_FFI_Buffer *result = frame->rets.rets[0];
    Job job = {function, reach, frame, .rows = 1, .columns = result->dims[result->rank - 1], .users = 1};
    for (int64_t axis = 0; axis < result->rank - 1; axis++) job.rows *= result->dims[axis];
    int64_t widest = reach == ROWS ? job.columns : reach == MATRIX ? PIECE / 8 : PIECE;  // to keep a matrix in cache
    job.width = job.columns < widest ? job.columns : widest;
    job.height = (PIECE + job.width - 1) / job.width;
    job.pieces = (job.rows + job.height - 1) / job.height * ((job.columns + job.width - 1) / job.width);
    // Small filters come in batches, of which each core has its own already.
    int64_t most_threads = job.columns < FEW_PARTICLES ? 1 : job.pieces / PIECES_FOR_A_THREAD;
    Job *shared = most_threads > 1 ? malloc(sizeof job) : NULL;
    if (shared) share_out(memcpy(shared, &job, sizeof job), most_threads);
    else take_pieces(&job);
    return NULL;
}

#define EXPORT(function, reach) \
    XLA_FFI_Error *popjax_##function(XLA_FFI_CallFrame *frame) { return handle(frame, function, reach); }
