"""What makes the synthetic survey look like Basque industry.

The district totals are the 2003 estimates of the Industrial Survey, published by Eustat (the
Basque statistics office). The activity mix is invented: plausible figures on NACE Rev. 2 codes.
"""

from typing import NamedTuple

VARIABLES = (
    "value_added",
    "personnel_costs",
    "net_sales",
    "gross_operating_surplus",
    "investment",
    "pre_tax_result",
)


class District(NamedTuple):
    """A district has its totals: employment in persons, and the rest in thousand euros."""

    name: str
    province: str
    employment: int
    value_added: int
    personnel_costs: int
    net_sales: int
    investment: int
    pre_tax_result: int


DISTRICTS = (
    District("Añana", "Álava", 1_953, 106_061, 61_286, 390_287, 26_231, 18_734),
    District("Llanada Alavesa", "Álava", 31_912, 1_763_392, 1_024_924, 5_564_479, 332_071, 316_075),
    District("Montaña Alavesa", "Álava", 294, 14_211, 7_258, 40_494, 2_198, 6_568),
    District("Rioja Alavesa", "Álava", 4_042, 270_594, 106_669, 702_555, 60_380, 103_511),
    District("Estribaciones del Gorbea", "Álava", 3_949, 210_776, 126_500, 763_485, 34_254, 61_471),
    District("Cantábrica Alavesa", "Álava", 6_869, 382_443, 250_291, 1_153_661, 55_295, 73_182),
    District("Arratia-Nervión", "Bizkaia", 5_021, 259_622, 155_158, 822_265, 41_403, 67_487),
    District(
        "Gran Bilbao", "Bizkaia", 61_312, 3_395_279, 1_976_019, 13_268_830, 1_079_300, 774_138
    ),
    District("Duranguesado", "Bizkaia", 21_736, 1_113_048, 675_569, 3_562_602, 165_607, 243_464),
    District("Encartaciones", "Bizkaia", 2_139, 155_544, 62_725, 417_302, 18_728, 62_697),
    District("Gernika-Bermeo", "Bizkaia", 4_612, 199_627, 125_955, 727_858, 8_636, 31_403),
    District("Markina-Ondarroa", "Bizkaia", 4_056, 167_664, 102_151, 524_603, 24_139, 34_147),
    District("Plentzia-Mungia", "Bizkaia", 5_743, 271_070, 176_056, 754_989, 26_891, 60_808),
    District("Bajo Bidasoa", "Gipuzkoa", 5_602, 231_525, 150_936, 630_369, 37_669, 35_167),
    District("Bajo Deba", "Gipuzkoa", 10_643, 482_471, 319_017, 1_238_176, 79_199, 91_380),
    District("Alto Deba", "Gipuzkoa", 20_091, 1_013_516, 652_605, 3_202_536, 213_272, 127_648),
    District("Donostialdea", "Gipuzkoa", 25_508, 1_591_077, 775_827, 4_557_629, 216_867, 418_766),
    District("Goierri", "Gipuzkoa", 13_233, 682_139, 436_067, 2_224_916, 115_465, 108_258),
    District("Tolosaldea", "Gipuzkoa", 8_185, 442_768, 259_569, 1_315_686, 79_849, 123_785),
    District("Urola Kosta", "Gipuzkoa", 12_022, 618_822, 363_920, 1_905_687, 100_425, 146_238),
)


class Branch(NamedTuple):
    """A branch of industry has its codes, and says how its establishments differ from the usual."""

    name: str
    group: str
    prefixes: str  # its rows in the sectors table
    share: float  # of small establishments, in per cent
    large: float  # how much more common it is among large establishments
    productivity: float  # relative value added per person
    sales: float  # net sales per euro of value added
    classes: str  # four-digit codes, the most common first


# fmt: off
BRANCHES = (
    Branch("Mining and quarrying", "Mining, energy and water", "08 09", 0.5, 1.2, 1.6, 2.4,
           "0811 0812 0899 0893 0891 0990"),
    Branch("Meat, dairy and other food", "Food and drink", "10", 3.0, 0.9, 0.9, 4.6,
           "1051 1013 1089 1011 1082 1039 1091 1085 1083 1052 1012 1061 1084 1031 1032 1041 1086"),
    Branch("Fish processing", "Food and drink", "102", 0.6, 2.0, 0.7, 4.4, "1020"),
    Branch("Bakery", "Food and drink", "107", 5.0, 0.3, 0.6, 2.1, "1071 1072 1073"),
    Branch("Wine", "Food and drink", "1102", 3.5, 0.25, 1.5, 2.6, "1102"),
    Branch("Cider and other drinks", "Food and drink", "11", 0.8, 0.7, 1.3, 3.4,
           "1103 1107 1101 1105"),
    Branch("Textiles, clothing and leather", "Other manufacturing", "13 14 15", 4.5, 0.25, 0.6, 2.6,
           "1413 1392 1419 1412 1330 1512 1414 1439 1394 1399 1320 1520 1396 1310 1411 1511"),
    Branch("Wood", "Wood, paper and printing", "16", 6.5, 0.3, 0.7, 3.1,
           "1623 1610 1629 1624 1621 1622"),
    Branch("Paper", "Wood, paper and printing", "17", 0.7, 3.0, 1.2, 3.5,
           "1721 1712 1729 1723 1722 1711"),
    Branch("Printing", "Wood, paper and printing", "18", 7.0, 0.3, 0.8, 2.2,
           "1812 1813 1814 1811 1820"),
    Branch("Chemicals and refining", "Chemicals, plastics and minerals", "19 20 21",
           1.3, 2.4, 1.5, 4.8,
           "2030 2041 2059 2016 2013 2042 2014 2120 2011 2015 2052 2012 2020 2051 1920 2110"),
    Branch("Rubber and plastics", "Chemicals, plastics and minerals", "22", 3.0, 2.1, 1.0, 2.9,
           "2229 2219 2222 2221 2223 2211"),
    Branch("Glass, cement and stone", "Chemicals, plastics and minerals", "23", 3.2, 1.0, 1.2, 2.9,
           "2370 2361 2363 2312 2341 2319 2320 2369 2399 2391 2332 2364 2313 2351 2352 2311"),
    Branch("Basic metals", "Metals", "24", 0.8, 3.5, 1.3, 4.8,
           "2410 2420 2434 2442 2431 2433 2444 2432 2443 2445"),
    Branch("Foundries", "Metals", "245", 0.8, 3.5, 1.0, 2.7, "2451 2453 2454 2452"),
    Branch("Metal structures", "Metals", "251 252 253", 9.0, 0.55, 0.8, 2.6,
           "2512 2511 2529 2521 2530"),
    Branch("Forging and stamping", "Metals", "255", 2.2, 2.0, 1.0, 3.2, "2550"),
    Branch("Machining and coating", "Metals", "256", 12.5, 0.65, 0.85, 2.0, "2562 2561"),
    Branch("Tools and other metal goods", "Metals", "25", 6.5, 1.3, 0.9, 2.5,
           "2573 2599 2594 2593 2572 2571 2592 2540 2591"),
    Branch("Electrical and electronic goods", "Machinery and equipment", "26 27",
           3.8, 1.7, 1.0, 3.2,
           "2712 2651 2711 2611 2790 2740 2612 2751 2630 2733 2620 2732 2660 2670 2752 2720 2640"),
    Branch("Machinery", "Machinery and equipment", "28", 6.5, 1.9, 1.0, 2.9,
           "2841 2829 2822 2899 2825 2814 2893 2891 2849 2815 2813 2812 2892 2821 2830 2895 2896 "
           "2811 2824 2894"),
    Branch("Vehicles, ships and aircraft", "Transport equipment", "29 30", 1.6, 3.2, 1.1, 4.4,
           "2932 3011 2920 3030 2931 3020 3012 3092 2910 3099 3091"),
    Branch("Furniture and other goods", "Other manufacturing", "31 32", 10.0, 0.4, 0.65, 2.6,
           "3109 3250 3102 3101 3212 3299 3103 3230 3213 3220 3240 3291"),
    Branch("Repair and installation", "Machinery and equipment", "33", 5.0, 0.6, 0.85, 2.0,
           "3312 3320 3315 3314 3311 3313 3317 3319"),
    Branch("Energy, water and waste", "Mining, energy and water", "35 36 37 38 39",
           1.7, 1.2, 2.4, 3.4,
           "3511 3832 3600 3811 3513 3821 3700 3831 3522 3514 3812 3822 3900 3530"),
)
# fmt: on

# How many times more common a branch is in the district known for it.
SPECIALITIES = {
    ("Rioja Alavesa", "Wine"): 150,
    ("Montaña Alavesa", "Mining and quarrying"): 12,
    ("Llanada Alavesa", "Vehicles, ships and aircraft"): 2,
    ("Cantábrica Alavesa", "Basic metals"): 5,
    ("Gran Bilbao", "Chemicals and refining"): 2,
    ("Duranguesado", "Foundries"): 4,
    ("Duranguesado", "Forging and stamping"): 3,
    ("Encartaciones", "Furniture and other goods"): 3,
    ("Gernika-Bermeo", "Fish processing"): 20,
    ("Markina-Ondarroa", "Fish processing"): 20,
    ("Bajo Deba", "Machinery"): 3,
    ("Alto Deba", "Electrical and electronic goods"): 3,
    ("Donostialdea", "Cider and other drinks"): 5,
    ("Goierri", "Vehicles, ships and aircraft"): 3,
    ("Tolosaldea", "Paper"): 10,
    ("Urola Kosta", "Furniture and other goods"): 3,
}
