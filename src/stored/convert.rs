//! Converts between a working struct and its stored form.

use std::collections::VecDeque;

/// A type that has a stored form. `load` must undo `store` exactly, or a restored key would decide differently.
pub trait Stored {
    type Form;

    fn store(&self) -> Self::Form;
    /// Builds the working type. The result may be unsound if the form was damaged, so the caller checks it before use.
    fn load(form: Self::Form) -> Self;
}

/// Converts field by field, for a struct that has the same fields as its stored form. Those after `and`
/// are not stored, and start from their defaults.
macro_rules! stored_as {
    ($working:ty => $form:path { $($field:ident),* $(,)? } $(and { $($unstored:ident),* })?) => {
        impl $crate::stored::Stored for $working {
            type Form = $form;

            fn store(&self) -> Self::Form {
                Self::Form { $($field: $crate::stored::Stored::store(&self.$field)),* }
            }

            fn load(form: Self::Form) -> Self {
                Self {
                    $($field: $crate::stored::Stored::load(form.$field),)*
                    $($($unstored: Default::default(),)*)?
                }
            }
        }
    };
}
pub(crate) use stored_as;

macro_rules! stored_as_it_is {
    ($($plain:ty),*) => {$(
        impl Stored for $plain {
            type Form = Self;

            fn store(&self) -> Self {
                self.to_owned()
            }

            fn load(form: Self) -> Self {
                form
            }
        }
    )*};
}

stored_as_it_is!(bool, u8, u16, u32, u64, u128, i32, i64, f32, f64, String);

impl<A: Stored, B: Stored> Stored for (A, B) {
    type Form = (A::Form, B::Form);

    fn store(&self) -> Self::Form {
        (self.0.store(), self.1.store())
    }

    fn load(form: Self::Form) -> Self {
        (A::load(form.0), B::load(form.1))
    }
}

impl<T: Stored> Stored for Box<T> {
    type Form = T::Form;

    fn store(&self) -> Self::Form {
        T::store(self)
    }

    fn load(form: Self::Form) -> Self {
        Self::new(T::load(form))
    }
}

impl<T: Stored> Stored for Option<T> {
    type Form = Option<T::Form>;

    fn store(&self) -> Self::Form {
        self.as_ref().map(T::store)
    }

    fn load(form: Self::Form) -> Self {
        form.map(T::load)
    }
}

impl<T: Stored, const N: usize> Stored for [T; N] {
    type Form = [T::Form; N];

    fn store(&self) -> Self::Form {
        self.each_ref().map(T::store)
    }

    fn load(form: Self::Form) -> Self {
        form.map(T::load)
    }
}

macro_rules! stored_as_a_list {
    ($($list:ty),*) => {$(
        impl<T: Stored> Stored for $list {
            type Form = Vec<T::Form>;

            fn store(&self) -> Self::Form {
                self.iter().map(T::store).collect()
            }

            fn load(form: Self::Form) -> Self {
                form.into_iter().map(T::load).collect()
            }
        }
    )*};
}

stored_as_a_list!(Vec<T>, VecDeque<T>, Box<[T]>);

impl Stored for half::bf16 {
    type Form = [u8; 2];

    fn store(&self) -> Self::Form {
        self.to_le_bytes()
    }

    fn load(form: Self::Form) -> Self {
        Self::from_le_bytes(form)
    }
}
