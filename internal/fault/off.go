//go:build !faultpoints

package fault

// Reach does nothing.
func Reach(Point) {}
