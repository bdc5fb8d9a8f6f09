"""From a hybridization to Lorentzians and Padé poles, and on to balanced modes."""
