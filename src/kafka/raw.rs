//! What librdkafka offers only through its C interface: batch consumption, leader epochs, topic
//! ids, and headers with any name. This is the crate's only unsafe code.

#![allow(unsafe_code)]

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::{TopicPartitionList, bindings as rd};

use crate::Timestamp;
use crate::record::{Header, Headers};

/// # Safety
/// `data` is null, or points at `length` bytes that stay unchanged for `'a`.
unsafe fn bytes<'a>(data: *const c_void, length: usize) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise.
    (!data.is_null()).then(|| unsafe { std::slice::from_raw_parts(data.cast(), length) })
}

/// # Safety
/// `text` is null, or points at a C string that stays unchanged for `'a`.
unsafe fn text<'a>(text: *const c_char) -> Cow<'a, str> {
    // SAFETY: the caller's promise.
    if text.is_null() { Cow::Borrowed("") } else { unsafe { CStr::from_ptr(text) }.to_string_lossy() }
}

/// A record, the end of a partition, or an error. It must be dropped before its consumer.
#[repr(transparent)]
pub(super) struct Message(NonNull<rd::rd_kafka_message_t>);

// SAFETY: librdkafka lets any thread use and destroy a message, and this is its only owner.
unsafe impl Send for Message {}

impl Drop for Message {
    fn drop(&mut self) {
        // SAFETY: the message is ours, and nothing borrowed from it outlives `self`.
        unsafe { rd::rd_kafka_message_destroy(self.0.as_ptr()) }
    }
}

impl Message {
    #[inline]
    fn fields(&self) -> &rd::rd_kafka_message_t {
        // SAFETY: the message lives until `self` is dropped.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub fn error(&self) -> Option<RDKafkaErrorCode> {
        let code = self.fields().err;
        (code != rd::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR).then(|| code.into())
    }

    pub fn error_text(&self) -> String {
        // SAFETY: the text is static or belongs to the live message.
        unsafe { text(rd::rd_kafka_message_errstr(self.0.as_ptr())) }.into_owned()
    }

    #[inline]
    pub fn is_of_same_partition(&self, other: &Self) -> bool {
        (self.fields().rkt, self.partition()) == (other.fields().rkt, other.partition())
    }

    /// Empty for an error that concerns no topic.
    pub fn topic(&self) -> Cow<'_, str> {
        let topic = self.fields().rkt;
        // SAFETY: a message holds a reference to its topic, which owns the name.
        if topic.is_null() { Cow::Borrowed("") } else { unsafe { text(rd::rd_kafka_topic_name(topic)) } }
    }

    #[inline]
    pub fn partition(&self) -> i32 {
        self.fields().partition
    }

    #[inline]
    pub fn offset(&self) -> i64 {
        self.fields().offset
    }

    #[inline]
    pub fn key(&self) -> Option<&[u8]> {
        // SAFETY: the message pins the buffer that holds its key.
        unsafe { bytes(self.fields().key, self.fields().key_len) }
    }

    #[inline]
    pub fn value(&self) -> Option<&[u8]> {
        // SAFETY: the message pins the buffer that holds its value.
        unsafe { bytes(self.fields().payload, self.fields().len) }
    }

    #[inline]
    pub fn timestamp(&self) -> Option<Timestamp> {
        // SAFETY: the message is live, and the timestamp's type is optional.
        let millis = unsafe { rd::rd_kafka_message_timestamp(self.0.as_ptr(), ptr::null_mut()) };
        (millis != -1).then(|| Timestamp::from_millis(millis))
    }

    pub fn leader_epoch(&self) -> Option<i32> {
        // SAFETY: the message is live.
        Some(unsafe { rd::rd_kafka_message_leader_epoch(self.0.as_ptr()) }).filter(|epoch| *epoch >= 0)
    }
}

impl Headers for Message {
    fn read(&self) -> Cow<'_, [Header]> {
        let (mut list, mut headers) = (ptr::null_mut(), Vec::new());
        let (mut name, mut value, mut length) = (ptr::null(), ptr::null(), 0);
        let found = rd::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR;
        // SAFETY: the list and its entries belong to the live message, which is not `Sync`, so no
        // other thread sees the list being parsed. Each pointer is read only after a success.
        unsafe {
            if rd::rd_kafka_message_headers(self.0.as_ptr(), &mut list) == found {
                while rd::rd_kafka_header_get_all(list, headers.len(), &mut name, &mut value, &mut length) == found {
                    headers.push((CStr::from_ptr(name).to_bytes().to_vec(), bytes(value, length).map(<[u8]>::to_vec)));
                }
            }
        }
        Cow::Owned(headers)
    }
}

/// The queue of a consumer that is assigned its partitions and is never polled otherwise.
pub(super) struct BatchQueue<C: ConsumerContext> {
    queue: NonNull<rd::rd_kafka_queue_t>,
    _consumer: Arc<BaseConsumer<C>>,
}

// SAFETY: librdkafka's queues are thread-safe, and `&mut self` rules out concurrent batches.
unsafe impl<C: ConsumerContext> Send for BatchQueue<C> {}

impl<C: ConsumerContext> BatchQueue<C> {
    pub fn of(consumer: &Arc<BaseConsumer<C>>) -> Option<Self> {
        // SAFETY: the client is live, and `_consumer` keeps it so for as long as the queue.
        let queue = NonNull::new(unsafe { rd::rd_kafka_queue_get_consumer(consumer.client().native_ptr()) })?;
        Some(Self { queue, _consumer: consumer.clone() })
    }

    /// Takes up to `most` messages that have arrived, without waiting.
    pub fn take(&mut self, most: usize) -> Vec<Message> {
        let mut messages = Vec::<Message>::with_capacity(most);
        // SAFETY: a `Message` is a non-null pointer, there is room for `most` of them, and
        // librdkafka fills in and hands over as many as it returns.
        unsafe {
            let count = rd::rd_kafka_consume_batch_queue(self.queue.as_ptr(), 0, messages.as_mut_ptr().cast(), most);
            messages.set_len(usize::try_from(count).unwrap_or(0));
        }
        messages
    }
}

impl<C: ConsumerContext> Drop for BatchQueue<C> {
    fn drop(&mut self) {
        // SAFETY: this releases our own reference, while the client is still live.
        unsafe { rd::rd_kafka_queue_destroy(self.queue.as_ptr()) }
    }
}

/// The high watermark in the partition's last fetch response.
pub(super) fn last_seen_end<C: ConsumerContext>(
    consumer: &BaseConsumer<C>,
    topic: &CStr,
    partition: i32,
) -> Option<i64> {
    let (mut low, mut high) = (-1, -1);
    // SAFETY: the client and the name are live, and the call writes only the two numbers.
    unsafe {
        rd::rd_kafka_get_watermark_offsets(
            consumer.client().native_ptr(),
            topic.as_ptr(),
            partition,
            &mut low,
            &mut high,
        )
    };
    (high >= 0).then_some(high)
}

/// Whether the member has a generation. Kafka lets a transaction's offsets pass unchecked without one.
pub(super) fn has_generation<C: ConsumerContext>(member: &BaseConsumer<C>) -> bool {
    // SAFETY: the client is live, and the metadata is a copy that is destroyed once, after its last use.
    unsafe {
        let metadata = rd::rd_kafka_consumer_group_metadata(member.client().native_ptr());
        if metadata.is_null() {
            return false;
        }
        let generation = rd::rd_kafka_consumer_group_metadata_generation_id(metadata);
        rd::rd_kafka_consumer_group_metadata_destroy(metadata);
        generation >= 0
    }
}

/// Gives the list's elements, in order, these leader epochs.
pub(super) fn set_leader_epochs(list: &mut TopicPartitionList, epochs: &[i32]) {
    for (index, epoch) in epochs.iter().enumerate().take(list.count()) {
        // SAFETY: the index is within the list, which we hold exclusively.
        unsafe { rd::rd_kafka_topic_partition_set_leader_epoch((*list.ptr()).elems.add(index), *epoch) }
    }
}

pub(super) struct TopicDescription {
    pub name: String,
    /// `None` if the broker is too old to have topic ids.
    pub id: Option<String>,
    pub partitions: Result<i32, RDKafkaErrorCode>,
}

/// Describes topics whose names are distinct.
pub(super) fn describe_topics<C: ConsumerContext>(
    consumer: &BaseConsumer<C>,
    names: &[CString],
    timeout: Duration,
) -> Result<Vec<TopicDescription>, RDKafkaErrorCode> {
    let client = consumer.client().native_ptr();
    let millis = i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX / 2);
    let mut pointers: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
    // SAFETY: each object is created here, used while the client is live, and destroyed once.
    // The request copies the names and options, and the descriptions are copied out of the event.
    unsafe {
        let queue = rd::rd_kafka_queue_new(client);
        let topics = rd::rd_kafka_TopicCollection_of_topic_names(pointers.as_mut_ptr(), pointers.len());
        let options = rd::rd_kafka_AdminOptions_new(client, rd::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS);
        rd::rd_kafka_AdminOptions_set_request_timeout(options, millis, ptr::null_mut(), 0);
        rd::rd_kafka_DescribeTopics(client, topics, options, queue);
        let event = rd::rd_kafka_queue_poll(queue, millis + 1000);
        let described = read_descriptions(event);
        if !event.is_null() {
            rd::rd_kafka_event_destroy(event);
        }
        rd::rd_kafka_AdminOptions_destroy(options);
        rd::rd_kafka_TopicCollection_destroy(topics);
        rd::rd_kafka_queue_destroy(queue);
        described
    }
}

/// # Safety
/// `event` is null, or the live answer to `rd_kafka_DescribeTopics`.
unsafe fn read_descriptions(event: *mut rd::rd_kafka_event_t) -> Result<Vec<TopicDescription>, RDKafkaErrorCode> {
    if event.is_null() {
        return Err(RDKafkaErrorCode::OperationTimedOut);
    }
    // SAFETY: everything read here belongs to the event, and indexes stay below its counts.
    unsafe {
        let code = RDKafkaErrorCode::from(rd::rd_kafka_event_error(event));
        if code != RDKafkaErrorCode::NoError {
            return Err(code);
        }
        let mut count = 0;
        let topics =
            rd::rd_kafka_DescribeTopics_result_topics(rd::rd_kafka_event_DescribeTopics_result(event), &mut count);
        let describe = |index| {
            let topic = *topics.add(index);
            let (error, id) =
                (rd::rd_kafka_TopicDescription_error(topic), rd::rd_kafka_TopicDescription_topic_id(topic));
            let has_id = !id.is_null()
                && (rd::rd_kafka_Uuid_most_significant_bits(id) | rd::rd_kafka_Uuid_least_significant_bits(id)) != 0;
            let mut partitions = 0;
            rd::rd_kafka_TopicDescription_partitions(topic, &mut partitions);
            TopicDescription {
                name: text(rd::rd_kafka_TopicDescription_name(topic)).into_owned(),
                id: has_id.then(|| text(rd::rd_kafka_Uuid_base64str(id)).into_owned()),
                partitions: if error.is_null() {
                    Ok(partitions as i32)
                } else {
                    Err(rd::rd_kafka_error_code(error).into())
                },
            }
        };
        Ok((0..count).map(describe).collect())
    }
}
