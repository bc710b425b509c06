//! librdkafka's batch consumption, which rdkafka offers only as raw bindings.

#![allow(unsafe_code)]

use std::marker::PhantomData;

use rdkafka::bindings as raw;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::types::RDKafkaRespErr;

const BATCH: usize = 1000;
const WAIT_MS: i32 = 10;

/// A consumer's queue of fetched records.
pub struct Queue<'a> {
    queue: *mut raw::rd_kafka_queue_t,
    consumer: PhantomData<&'a BaseConsumer>,
}

impl<'a> Queue<'a> {
    pub fn of(consumer: &'a BaseConsumer) -> Self {
        // SAFETY: the client is alive, and the borrow keeps it so for as long as the queue is.
        let queue = unsafe { raw::rd_kafka_queue_get_consumer(consumer.client().native_ptr()) };
        assert!(!queue.is_null(), "a consumer with a group id has a queue");
        Self { queue, consumer: PhantomData }
    }

    /// Lends the values of the next batch to `visit`, and returns how many there were.
    pub fn take(&mut self, mut visit: impl FnMut(&[u8])) -> u64 {
        let mut messages = [std::ptr::null_mut(); BATCH];
        // SAFETY: the queue is alive, and `messages` has room for BATCH pointers.
        let count = unsafe { raw::rd_kafka_consume_batch_queue(self.queue, WAIT_MS, messages.as_mut_ptr(), BATCH) };
        for &pointer in &messages[..usize::try_from(count).expect("a batch")] {
            // SAFETY: each message is ours until it is destroyed, which is after its last use.
            // A payload that is not null has `len` bytes.
            unsafe {
                let message = &*pointer;
                assert_eq!(message.err, RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR);
                assert!(!message.payload.is_null(), "the input has no tombstones");
                visit(std::slice::from_raw_parts(message.payload.cast(), message.len));
                raw::rd_kafka_message_destroy(pointer);
            }
        }
        count as u64
    }
}

impl Drop for Queue<'_> {
    fn drop(&mut self) {
        // SAFETY: this releases the one reference that `of` took.
        unsafe { raw::rd_kafka_queue_destroy(self.queue) }
    }
}
