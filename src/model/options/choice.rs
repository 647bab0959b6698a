//! Enums that are written as one word.

/// An enum that was declared with [`choice!`].
pub trait Keyword: Copy + PartialEq + 'static {
    /// Each variant with its word, in the order of declaration.
    const VARIANTS: &'static [(Self, &'static str)];
}

/// Declares an enum that is written as one word, and read in any case. The first variant is the default.
macro_rules! choice {
    ($(#[$meta:meta])* pub enum $name:ident as $noun:literal {
        $($(#[$variant_meta:meta])* $variant:ident = $word:literal),+ $(,)?
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            $($(#[$variant_meta])* $variant,)+
        }
        $crate::model::serde_as_text!($name, { "type": "string", "enum": [$($word),+] });

        impl $name {
            pub const VALUES: &'static [Self] = &[$(Self::$variant),+];
            pub const WORDS: &'static [&'static str] = &[$($word),+];

            pub fn word(self) -> &'static str {
                Self::WORDS[self as usize]
            }
        }

        impl $crate::model::options::Keyword for $name {
            const VARIANTS: &'static [(Self, &'static str)] = &[$((Self::$variant, $word)),+];
        }

        impl Default for $name {
            fn default() -> Self {
                Self::VALUES[0]
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::model::Invalid;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let found = Self::VALUES.iter().find(|choice| choice.word().eq_ignore_ascii_case(text.trim()));
                found.copied().ok_or_else(|| {
                    let text = $crate::model::text::shorten(text, 40);
                    let words = $crate::model::text::or_list(Self::WORDS);
                    $crate::model::invalid!("unknown {} {text:?}; use {words}", $noun)
                })
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.word())
            }
        }
    };
}
pub(crate) use choice;
