//! Which member serves which users: weighted rendezvous hashing over a fixed number of shares.
//!
//! It depends only on the members' names, so every gateway agrees, and when a member leaves only its own
//! users move.

use gateway_ebpf::hash::mix;
use gateway_ebpf::plan::SHARES;

use super::health::FULL_STRENGTH;
use crate::config::Member;

fn draw(member: &Member, share: usize) -> u64 {
    let name =
        member.peer.as_bytes().iter().fold(0, |hash, byte| mix(hash ^ u64::from(byte.to_ascii_lowercase())));
    mix(name ^ share as u64)
}

/// Sorts before the rank of any member that the share's users should try later. `strength` is the part of
/// its users that the member is given now; it is the last resort for the others.
fn rank(member: &Member, strength: u8, share: usize) -> (bool, u32, u64) {
    let draw = draw(member, share);
    let uniform = ((draw >> 11) + 1) as f64 / (1_u64 << 53) as f64;
    let score = uniform.ln().abs() / f64::from(member.weight);
    // The bits of a positive float sort as the float does.
    (draw as u8 % FULL_STRENGTH >= strength, member.priority, score.to_bits())
}

/// The indices of the members that have a strength, in the order in which `share` tries them.
pub fn preference(members: &[Member], strengths: &[Option<u8>], share: usize) -> Vec<usize> {
    let mut ranked: Vec<_> = ranks(members, strengths, share).collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, index)| index).collect()
}

/// The first of each share's preference.
pub fn first_choices(members: &[Member], strengths: &[Option<u8>]) -> [Option<u8>; SHARES] {
    std::array::from_fn(|share| ranks(members, strengths, share).min().map(|(_, index)| index as u8))
}

fn ranks(
    members: &[Member],
    strengths: &[Option<u8>],
    share: usize,
) -> impl Iterator<Item = ((bool, u32, u64), usize)> {
    let members = members.iter().zip(strengths).enumerate();
    members.filter_map(move |(index, (member, strength))| Some((rank(member, (*strength)?, share), index)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FULL: Option<u8> = Some(FULL_STRENGTH);

    fn members() -> [Member; 4] {
        [("a", 1, 1), ("b", 1, 3), ("c", 1, 4), ("spare", 2, 100)].map(|(name, priority, weight)| Member {
            peer: name.parse().unwrap(),
            priority,
            weight,
            uri: String::new(),
            is_dialled: true,
        })
    }

    fn percentages(strengths: [Option<u8>; 4]) -> [usize; 4] {
        let choices = first_choices(&members(), &strengths);
        [0, 1, 2, 3]
            .map(|index| choices.iter().filter(|&&choice| choice == Some(index)).count() * 100 / SHARES)
    }

    fn assert_near(actual: [usize; 4], expected: [usize; 4]) {
        let is_near = |(&a, e): (&usize, usize)| if e == 0 { a == 0 } else { a.abs_diff(e) <= 4 };
        assert!(actual.iter().zip(expected).all(is_near), "{actual:?}, not {expected:?}");
    }

    #[test]
    fn shares_follow_priority_and_then_weight() {
        assert_near(percentages([FULL; 4]), [12, 37, 50, 0]);
        assert_near(percentages([None, None, None, FULL]), [0, 0, 0, 100]);
    }

    #[test]
    fn a_returning_member_gets_a_part_of_its_users_unless_it_is_alone() {
        assert_near(percentages([Some(FULL_STRENGTH / 4), None, None, FULL]), [25, 0, 0, 75]);
        assert_near(percentages([Some(0), None, None, None]), [100, 0, 0, 0]);
    }

    #[test]
    fn when_a_member_leaves_its_users_go_to_their_second_choice_and_no_others_move() {
        let after = first_choices(&members(), &[FULL, None, FULL, FULL]);
        for (share, choice) in after.into_iter().enumerate() {
            let before = preference(&members(), &[FULL; 4], share);
            assert_eq!(choice.map(usize::from), before.into_iter().find(|&index| index != 1));
        }
    }
}
