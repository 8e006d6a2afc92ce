//! Admin requests through librdkafka's C API. The `rdkafka` crate lacks DescribeTopics, the one call that gives a
//! topic's id. It drops the error of DescribeConfigs, so that a missing ACL would go unnamed. And it describes a group
//! only by asking every broker, which fails while one is down. It also drops the error text of a broker that refuses to
//! create a topic.

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char};
use std::ptr;

use rdkafka::bindings as sys;
use rdkafka::client::Client;
use rdkafka::error::RDKafkaErrorCode as Code;

use super::create::{Config, Declined};
use crate::kafka::clients::client::{ClientHooks, REQUEST_TIMEOUT};

/// A topic, as DescribeTopics gives it.
pub struct Topic {
    pub id: u128,
    pub partitions: i32,
    /// The operations that the ACLs allow us, by Kafka's names. `None` if they were not asked for or told.
    pub allowed: Option<Vec<String>>,
}

pub fn topic(client: &Client<ClientHooks>, topic: &str, with_operations: bool) -> Result<Topic, Code> {
    let name = CString::new(topic).map_err(|_| Code::InvalidTopic)?;
    // SAFETY: each object made here is destroyed once, after its last use. The description belongs
    // to the reply, and is read only while that lives.
    unsafe {
        let reply = Reply::to(client, |client, queue| {
            let options = sys::rd_kafka_AdminOptions_new(
                client,
                sys::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS,
            );
            sys::rd_kafka_AdminOptions_set_include_authorized_operations(options, with_operations.into());
            let names = sys::rd_kafka_TopicCollection_of_topic_names(&mut name.as_ptr(), 1);
            sys::rd_kafka_DescribeTopics(client, names, options, queue);
            sys::rd_kafka_TopicCollection_destroy(names);
            sys::rd_kafka_AdminOptions_destroy(options);
        })?;
        let result = sys::rd_kafka_event_DescribeTopics_result(reply.0);
        let &[description] = list(|count| sys::rd_kafka_DescribeTopics_result_topics(result, count)) else {
            return Err(Code::BadMessage);
        };
        let error = sys::rd_kafka_TopicDescription_error(description);
        if !error.is_null() {
            return Err(sys::rd_kafka_error_code(error).into());
        }
        let id = sys::rd_kafka_TopicDescription_topic_id(description);
        let high = sys::rd_kafka_Uuid_most_significant_bits(id) as u64;
        let low = sys::rd_kafka_Uuid_least_significant_bits(id) as u64;
        let operations =
            list(|count| sys::rd_kafka_TopicDescription_authorized_operations(description, count).cast_mut());
        let names = operations.iter().map(|&operation| text(sys::rd_kafka_AclOperation_name(operation)));
        Ok(Topic {
            id: u128::from(high) << 64 | u128::from(low),
            partitions: list(|count| sys::rd_kafka_TopicDescription_partitions(description, count)).len()
                as i32,
            // Whoever may describe a topic has at least that operation.
            allowed: (!operations.is_empty()).then(|| names.flatten().collect()),
        })
    }
}

/// The topic's settings, from DescribeConfigs.
pub fn config(client: &Client<ClientHooks>, topic: &str) -> Result<HashMap<String, String>, Code> {
    let name = CString::new(topic).map_err(|_| Code::InvalidTopic)?;
    // SAFETY: as in `topic`.
    unsafe {
        let reply = Reply::to(client, |client, queue| {
            let kind = sys::rd_kafka_ResourceType_t::RD_KAFKA_RESOURCE_TOPIC;
            let mut resource = sys::rd_kafka_ConfigResource_new(kind, name.as_ptr());
            sys::rd_kafka_DescribeConfigs(client, &mut resource, 1, ptr::null(), queue);
            sys::rd_kafka_ConfigResource_destroy(resource);
        })?;
        let result = sys::rd_kafka_event_DescribeConfigs_result(reply.0);
        let &[resource] = list(|count| sys::rd_kafka_DescribeConfigs_result_resources(result, count)) else {
            return Err(Code::BadMessage);
        };
        succeeded(sys::rd_kafka_ConfigResource_error(resource))?;
        let pair = |&entry| {
            Some((
                text(sys::rd_kafka_ConfigEntry_name(entry))?,
                text(sys::rd_kafka_ConfigEntry_value(entry))?,
            ))
        };
        Ok(list(|count| sys::rd_kafka_ConfigResource_configs(resource, count))
            .iter()
            .filter_map(pair)
            .collect())
    }
}

/// Creates a topic, or with `only_asks` finds whether the cluster would.
pub fn create(
    client: &Client<ClientHooks>,
    topic: &str,
    partitions: i32,
    replicas: i32,
    config: &Config<'_>,
    only_asks: bool,
) -> Result<(), Declined> {
    let wordless = |code| Declined { code, words: None };
    let c_string = |text: &str| CString::new(text).map_err(|_| wordless(Code::InvalidTopic));
    let name = c_string(topic)?;
    let config = config.iter().map(|&(name, value)| Ok((c_string(name)?, c_string(value)?)));
    let config: Vec<_> = config.collect::<Result<_, Declined>>()?;
    let mut complaint = [0; 256];
    let (why, room, millis) = (complaint.as_mut_ptr(), complaint.len(), REQUEST_TIMEOUT.as_millis() as i32);
    // SAFETY: as in `topic`. librdkafka copies the strings, and writes a C string of at most `room` bytes to `why`.
    unsafe {
        let mut new = sys::rd_kafka_NewTopic_new(name.as_ptr(), partitions, replicas, why, room);
        if new.is_null() {
            return Err(Declined { code: Code::InvalidArgument, words: text(why) });
        }
        for (name, value) in &config {
            sys::rd_kafka_NewTopic_set_config(new, name.as_ptr(), value.as_ptr());
        }
        let reply = Reply::to(client, |client, queue| {
            let kind = sys::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_CREATETOPICS;
            let options = sys::rd_kafka_AdminOptions_new(client, kind);
            sys::rd_kafka_AdminOptions_set_request_timeout(options, millis, why, room);
            sys::rd_kafka_AdminOptions_set_operation_timeout(options, millis, why, room);
            sys::rd_kafka_AdminOptions_set_validate_only(options, only_asks.into(), why, room);
            sys::rd_kafka_CreateTopics(client, &mut new, 1, options, queue);
            sys::rd_kafka_AdminOptions_destroy(options);
        });
        sys::rd_kafka_NewTopic_destroy(new);
        let reply = reply.map_err(wordless)?;
        let result = sys::rd_kafka_event_CreateTopics_result(reply.0);
        let &[outcome] = list(|count| sys::rd_kafka_CreateTopics_result_topics(result, count)) else {
            return Err(wordless(Code::BadMessage));
        };
        succeeded(sys::rd_kafka_topic_result_error(outcome))
            .map_err(|code| Declined { code, words: text(sys::rd_kafka_topic_result_error_string(outcome)) })
    }
}

/// The client id and the host of each member.
pub fn group(client: &Client<ClientHooks>, group: &str) -> Result<Vec<(String, String)>, Code> {
    let name = CString::new(group).map_err(|_| Code::InvalidGroupId)?;
    // SAFETY: as in `topic`.
    unsafe {
        let reply = Reply::to(client, |client, queue| {
            sys::rd_kafka_DescribeConsumerGroups(client, &mut name.as_ptr(), 1, ptr::null(), queue);
        })?;
        let result = sys::rd_kafka_event_DescribeConsumerGroups_result(reply.0);
        let &[description] = list(|count| sys::rd_kafka_DescribeConsumerGroups_result_groups(result, count))
        else {
            return Err(Code::BadMessage);
        };
        let error = sys::rd_kafka_ConsumerGroupDescription_error(description);
        if !error.is_null() {
            return Err(sys::rd_kafka_error_code(error).into());
        }
        let member = |place| {
            let member = sys::rd_kafka_ConsumerGroupDescription_member(description, place);
            let host = text(sys::rd_kafka_MemberDescription_host(member)).unwrap_or_default();
            let client_id = text(sys::rd_kafka_MemberDescription_client_id(member)).unwrap_or_default();
            (client_id, host.trim_start_matches('/').to_owned())
        };
        Ok((0..sys::rd_kafka_ConsumerGroupDescription_member_count(description)).map(member).collect())
    }
}

/// librdkafka's reply event to an admin request that did not fail as a whole. It is destroyed on drop.
struct Reply(*mut sys::rd_kafka_event_t);

impl Reply {
    /// Makes the request that `send` queues, and waits for its reply.
    fn to(
        client: &Client<ClientHooks>,
        send: impl FnOnce(*mut sys::rd_kafka_t, *mut sys::rd_kafka_queue_t),
    ) -> Result<Self, Code> {
        // SAFETY: the client is live, and the queue is destroyed after its last use.
        unsafe {
            let queue = sys::rd_kafka_queue_new(client.native_ptr());
            send(client.native_ptr(), queue);
            let event = sys::rd_kafka_queue_poll(queue, REQUEST_TIMEOUT.as_millis() as i32);
            sys::rd_kafka_queue_destroy(queue);
            let reply = (!event.is_null()).then(|| Self(event)).ok_or(Code::OperationTimedOut)?;
            succeeded(sys::rd_kafka_event_error(event)).map(|()| reply)
        }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        // SAFETY: the event is ours, and nothing borrowed from it is left.
        unsafe { sys::rd_kafka_event_destroy(self.0) };
    }
}

fn succeeded(outcome: sys::rd_kafka_resp_err_t) -> Result<(), Code> {
    match Code::from(outcome) {
        Code::NoError => Ok(()),
        code => Err(code),
    }
}

/// # Safety
/// `get` returns null, or an array that lives for `'a` and whose length it has written.
unsafe fn list<'a, T>(get: impl FnOnce(&mut usize) -> *mut T) -> &'a [T] {
    let mut count = 0;
    let start = get(&mut count);
    // SAFETY: the caller's promise.
    if start.is_null() { &[] } else { unsafe { std::slice::from_raw_parts(start, count) } }
}

/// # Safety
/// `start` is null or a C string.
unsafe fn text(start: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) }.to_string_lossy().into_owned())
}
