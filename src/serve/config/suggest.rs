//! "Did you mean": the message for a key that the schema does not have.

/// `what` names the map that has the key, and `keys` are those that it may have.
pub fn unknown_key(name: &str, what: &str, keys: &[&str]) -> String {
    // Names that mdadm, zpool and SPDK's RPCs use for the same things.
    const ALIASES: [(&str, &str); 9] = [
        ("chunk", "strip"),
        ("chunk_size", "strip"),
        ("raid_level", "level"),
        ("base_bdevs", "members"),
        ("devices", "members"),
        ("disks", "members"),
        ("path", "file"),
        ("port", "listen"),
        ("psk", "tls_key"),
    ];
    let known = ALIASES.iter().find(|pair| pair.0 == name && keys.contains(&pair.1));
    let advice = match known.map(|pair| pair.1).or_else(|| nearest(name, keys.iter().copied())) {
        _ if name.contains(':') => "put a space after the colon".into(),
        Some(key) => format!("did you mean `{key}`?"),
        None => format!("check its indentation. The keys here are {}", keys.join(", ")),
    };
    format!("unknown key `{}` in {what}; {advice}", name.chars().take(64).collect::<String>())
}

/// The choice that `word` is most likely a typo of.
fn nearest<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.chars().take(64).collect::<String>().to_lowercase();
    let scored = choices.into_iter().map(|choice| {
        let edits = strsim::damerau_levenshtein(&word, choice);
        let similarity = strsim::jaro_winkler(&word, choice);
        (if edits <= 1 { similarity.max(0.9) } else { similarity }, choice)
    });
    scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn typos_are_recognised() {
        let keys = ["name", "level", "strip", "members", "spares", "nqn"];
        for (typo, key) in [("stripe", "strip"), ("Level", "level"), ("qnn", "nqn")] {
            assert_eq!(nearest(typo, keys), Some(key));
        }
        assert_eq!(nearest("colour", keys), None);
    }
}
