//! The built-in topologies. The first is the default.

pub const EXAMPLES: &[(&str, &str)] = &[
    ("basic", include_str!("../../topologies/basic.toml")),
    ("computational", include_str!("../../topologies/computational.toml")),
    ("multipath", include_str!("../../topologies/multipath.toml")),
    ("formats", include_str!("../../topologies/formats.toml")),
    ("everything", include_str!("../../topologies/everything.toml")),
    ("awkward", include_str!("../../topologies/awkward.toml")),
];
