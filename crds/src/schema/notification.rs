use bucketbell_settings::EVENT_NAMES;

use super::node::Node;
use super::{DNS_LABEL, OBJECT_NAME};

pub fn constrain(root: &mut Node) {
    super::limit_name(root);
    let mut spec = root.at("spec");
    spec.at("id").length(1, 512);
    spec.at("bucketRef.name").length(1, 253).pattern(OBJECT_NAME);
    spec.at("topicRef.name").length(1, 253).pattern(OBJECT_NAME);
    spec.at("topicRef.namespace").length(1, 63).pattern(DNS_LABEL);
    spec.at("events").items(1, 64).at("*").one_of(EVENT_NAMES);
    for value in ["key.prefix", "key.suffix", "key.regex", "metadata.*", "tags.*"] {
        spec.at("filter").at(value).length(0, 1024);
    }
    spec.at("filter.tags").max_entries(50);
    spec.at("filter.metadata")
        .max_entries(50)
        .rule("self.all(name, name.matches('^(?i)x-amz-meta-'))", "names must start with x-amz-meta-");
}
