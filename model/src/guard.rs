//! The guards that can be taken out, to show that the model notices.
//!
//! None is taken out of the product. The job skips a request, or is not shown what it has read.

use clap::ValueEnum;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Guard {
    /// Prune touches no container of an open lease
    OpenLeases,
    /// Nor one whose id was granted after it read the roots
    LaterIds,
    /// It fences the leases that have ended, before it judges their containers
    Fence,
    /// Pinned parents are roots
    Pins,
    /// So is a snapshot that was committed after prune listed the store's
    Catalogue,
    /// An indexed chunk is never deleted
    Indexed,
    /// After a removal, nothing is deleted until the backups that were open have ended
    Wait,
    /// And everything is marked anew
    SecondSurvey,
    /// A removal is announced before it begins
    Announcement,
    /// Prune writes a doom record before it deletes
    DoomRecord,
    /// And then checks its lease and the generation
    LastCheck,
    /// A forwarding record stays while anything names it
    ForwardStays,
    /// The source of an interrupted compaction is compared with the target before it goes
    Comparison,
    /// That target is marked too, and stays while anything names the source
    TargetStays,
    /// Prune marks a snapshot late when it finds it unpublished
    PruneMarksLate,
    /// So does a backup, before it sends its record again
    BackupMarksLate,
    /// A backup whose lease has lapsed asks again for all that it relies on
    AskAgain,
    /// A backup holds what it names against a repair's records
    LookForLosses,
    /// A backup checks the generation after it has published
    GenerationCheck,
    /// A rebuild buries the pending records that are not published
    Burial,
}
