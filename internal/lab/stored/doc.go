// Package stored tests that what a release has stored can still be read in full. The fixtures
// are in testdata, whose README says how they were made.
package stored
