package tether

// Arrival has moved.
//
//go:fix inline
type Arrival = ArrivalPlan

// Departure has moved.
//
//go:fix inline
type Departure = DeparturePlan

// Arriving has moved.
//
//go:fix inline
type Arriving = IncomingGuest
