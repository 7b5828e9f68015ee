package ownership

// Record has moved.
//
//go:fix inline
type Record = GuestRecord

// LockPatience has moved.
//
//go:fix inline
const LockPatience = LockTimeout
