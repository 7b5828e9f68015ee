package scriptlog

// Record has moved.
//
//go:fix inline
type Record = Entry
