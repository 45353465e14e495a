//! GF(2^8) with the polynomial 0x11d and the generator 2, as in md's RAID 6.

const fn double(value: u8) -> u8 {
    (value << 1) ^ if value & 0x80 == 0 { 0 } else { 0x1d }
}

const POWERS: [u8; 255] = {
    let mut powers = [1; 255];
    let mut exponent = 1;
    while exponent < 255 {
        powers[exponent] = double(powers[exponent - 1]);
        exponent += 1;
    }
    powers
};

const LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

/// For each factor, its products with every low nibble and with every high nibble.
pub static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut products = [[[0; 16]; 2]; 256];
    let mut entry = 0;
    while entry < 256 * 16 {
        let (factor, nibble) = (entry / 16, entry % 16);
        products[factor][0][nibble] = multiply(factor as u8, nibble as u8);
        products[factor][1][nibble] = multiply(factor as u8, (nibble as u8) << 4);
        entry += 1;
    }
    products
};

/// 2^`exponent`.
pub const fn power(exponent: usize) -> u8 {
    POWERS[exponent % 255]
}

pub const fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    power(LOGARITHMS[a as usize] as usize + LOGARITHMS[b as usize] as usize)
}

pub const fn inverse(value: u8) -> u8 {
    assert!(value != 0, "zero has no inverse");
    power(255 - LOGARITHMS[value as usize] as usize)
}
