package sharing

// History is Separations.
//
//go:fix inline
type History = Separations
