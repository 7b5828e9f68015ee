// Package stored tests that what a release has stored still opens whole. The fixtures
// are in testdata, whose README says how they were made.
package stored
