// Package app holds what stands on the product's packages, and only commands use: the daemon,
// the doctor, overlays and the report. What lies directly in internal is the other way round:
// the product's packages stand on it.
package app
